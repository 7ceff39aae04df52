// A request can fail after its session has recorded it, as when the harness dies and the next one
// cannot start. The caller must not take that for "nothing happened", so the error says what did.

import type { SessionArgs } from "../../actors/harness/requests.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { type ErrorCode, hasCode, LogosError } from "../../protocol/errors.ts";
import { checkRequestKey } from "../../protocol/names.ts";
import { loadSession } from "../../store/session/load.ts";
import { requestIdOf } from "../../store/session/requests/keys.ts";
import {
  type RequestOrigin,
  recallRequest,
  unknownOrigin,
} from "../../store/session/requests/recall.ts";
import type { RecordedRequest } from "../../store/session/requests/recent.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { Transcript } from "../../store/stream/transcript.ts";

/** The errors of the system under a turn. They do not say whether the turn's request was recorded. */
const interruptions: ErrorCode[] = [
  "storage_failed",
  "bad_transcript",
  "fenced",
  "internal",
  "not_running",
  "bad_config",
  "provider_failed",
  "session_held",
  "chart_changed",
];

const requestNames: Partial<Record<SessionArgs["op"], string>> = {
  prompt: "prompt",
  send: "event",
  decide: "decision",
  settle: "settlement",
  undo: "undo",
};

type SentRequest = { session: string; id: string; op: SessionArgs["op"]; origin: RequestOrigin };

/** Returns the error to throw for a request that was sent, and then failed with `error`. */
export async function withWhatWasRecorded(
  { bus, transcript }: { bus: Bus; transcript: Transcript },
  request: SentRequest,
  error: unknown,
): Promise<unknown> {
  const { session, id, op } = request;
  const what = requestNames[op];
  if (!what || !hasCode(error, ...interruptions)) return error;
  // If the session cannot be read either, the request is in doubt.
  const state = bus.closed
    ? undefined
    : await loadRecalling(transcript, request).catch(() => undefined);
  const turn = state?.turnOf(id);
  const isTurnsOwn = turn?.ended && turn.error?.message === error.message;
  const isRecorded = turn ?? (state?.queue.has(id) || state?.requests.get(id)?.undo);
  if (isTurnsOwn || (state && !isRecorded)) return error;
  const recorded = `The ${what} ${state ? "was" : "may have been"} recorded`;
  const advice = `so read \`logos log ${session}\` before you ask again.`;
  return new LogosError(error.code, `${error.message} ${recorded}, ${advice}`, { cause: error });
}

/** Loads a session so that its state knows of this request, if it was ever recorded. */
async function loadRecalling(
  transcript: Transcript,
  { session, id, origin }: Omit<SentRequest, "op">,
): Promise<SessionState> {
  const state = await loadSession(transcript, session);
  state.requests.keep(id);
  await recallRequest(transcript, state, id, { origin });
  return state;
}

/** Returns what a session has recorded of the cancel or the undo that has this key, if anything. */
export async function recordedUnder(
  transcript: Transcript,
  session: string,
  op: "cancel" | "undo",
  key: string,
): Promise<RecordedRequest | undefined> {
  const id = requestIdOf("", checkRequestKey(key), op);
  return (await loadRecalling(transcript, { session, id, origin: unknownOrigin })).requests.get(id);
}
