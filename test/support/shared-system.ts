// One running system for all the tests of a file, since a start costs more than most tests do.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, beforeEach } from "vitest";
import { fixture, Project } from "./project.ts";
import { openWorld } from "./world.ts";

export const reportingModel = { provider: "scripted", script: fixture("reporter.ts") };

/** Returns `{ app, logos, world }`, which are set once the tests run. `world.runs` are each test's own. */
export function sharedSystem(configOf, files = {}) {
  const shared = {};
  beforeAll(async () => {
    shared.world = await openWorld();
    const supervision = { maxRestarts: 100 };
    shared.app = new Project(
      { model: reportingModel, supervision, ...configOf(shared.world) },
      files,
    );
    shared.logos = await shared.app.start();
  });
  beforeEach(() => void shared.world.runs.splice(0));
  afterAll(async () => {
    try {
      await shared.app.expectVerified();
    } finally {
      shared.world.close();
      await shared.app.remove();
    }
  });
  return shared;
}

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
