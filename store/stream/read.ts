import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import type { Entry, Stream, Transcript } from "./transcript.ts";

/**
 * Reads the entries after position `after`, and lets the event loop run between pages. SQLite is read
 * synchronously, so a long stream would otherwise keep a process from answering its watchdog.
 */
export async function* readPages<E extends Entry = Entry>(
  transcript: Transcript,
  stream: Stream,
  after = 0,
): AsyncGenerator<E[], void> {
  let isFirst = true;
  for await (const page of transcript.read(stream, after)) {
    if (!isFirst) await yieldToEventLoop();
    isFirst = false;
    yield page as E[];
  }
}
