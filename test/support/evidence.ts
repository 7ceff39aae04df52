import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

/** Reads a session's events, up to the `nth` of the type `last`. */
export async function eventsUntil(session, last = "end", nth = 1) {
  const events = [];
  for await (const event of session.events()) {
    events.push(event);
    if (events.filter(({ type }) => type === last).length === nth) return events;
  }
}

/** Lists the files under a folder whose bytes hold a text. */
export function filesWith(folder, text) {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((each) => each.isFile())
    .map(({ parentPath, name }) => join(parentPath, name))
    .filter((path) => {
      try {
        return readFileSync(path).includes(text);
      } catch {
        // A temporary file has gone since the folder was listed.
        return false;
      }
    });
}
