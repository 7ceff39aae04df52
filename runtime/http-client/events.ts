// Follows a session's events for the typed client. After a break it asks for those after the last that it
// gave, so its reader sees no gap and no repeat.
import { createParser, type EventSourceMessage } from "eventsource-parser";
import type { EventOptions } from "../api/types.ts";
import type { SessionEvent } from "../render/events.ts";
import {
  type Connection,
  Interruption,
  interrupt,
  RequestError,
  type Retries,
} from "./connection.ts";
import type { Problem } from "./types.ts";

/** The server sends a comment every 15 seconds, so a connection that is silent for this long is dead. */
const maxSilenceMs = 45_000;

export async function* followEvents(
  connection: Connection,
  path: string,
  { after = 0, follow, signal }: EventOptions,
): AsyncGenerator<SessionEvent, void> {
  for (const retries = connection.retries(); !signal?.aborted; ) {
    try {
      for await (const { event: name, data } of messagesOf(
        connection,
        path,
        { after, follow },
        retries,
        signal,
      )) {
        if (name === "done" || signal?.aborted) return;
        if (name === "error") throw errorOf(JSON.parse(data));
        const event: SessionEvent = JSON.parse(data);
        after = event.seq;
        retries.reset();
        yield event;
      }
      interrupt("the stream ended");
    } catch (thrown) {
      await retries.after(thrown, signal).catch((error) => {
        if (!signal?.aborted) throw error;
      });
    }
  }
}

/** A stream ends when its token expires. The next attempt asks for the token again, and may be given a new one. */
function errorOf(problem: Problem): Interruption | RequestError {
  const error = new RequestError(problem);
  return problem.status === 503 || problem.status === 401 ? new Interruption(error) : error;
}

async function* messagesOf(
  connection: Connection,
  path: string,
  query: object,
  retries: Retries,
  signal?: AbortSignal,
): AsyncGenerator<EventSourceMessage, void> {
  const attempt = new AbortController();
  const abort = (): void => attempt.abort();
  const unlessSilent = <Result>(work: Promise<Result>): Promise<Result> => {
    const timer = setTimeout(abort, maxSilenceMs);
    return work.finally(() => clearTimeout(timer));
  };
  signal?.addEventListener("abort", abort);
  try {
    const { body } = await unlessSilent(
      connection.attempt(path, { query, signal: attempt.signal }),
    );
    retries.noteAnswer();
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
    const messages: EventSourceMessage[] = [];
    const parser = createParser({ onEvent: (message) => messages.push(message) });
    while (reader) {
      const { done, value } = await unlessSilent(reader.read()).catch(interrupt);
      if (done) return;
      parser.feed(value);
      yield* messages.splice(0);
    }
  } finally {
    signal?.removeEventListener("abort", abort);
    abort();
  }
}
