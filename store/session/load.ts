// The only place that makes a session's state. Whoever needs to know how a session stands calls
// `loadSession`, which starts from the session's checkpoint and checks each entry after it. With no
// usable checkpoint it replays them all, and does not block the event loop meanwhile.

import { originOf } from "../../protocol/call-id.ts";
import { hasCode } from "../../protocol/errors.ts";
import type { Transcript } from "../stream/transcript.ts";
import { type Checkpoint, readCheckpoint, readConversation } from "./checkpoint/format.ts";
import { requestsInMemory } from "./limits.ts";
import { SessionState } from "./state.ts";

/** `checkpoint` is the one that the load began from, if any. */
type LoadedSession = { state: SessionState; checkpoint?: Checkpoint };

/**
 * Loads a session, but perhaps not the messages of its conversation. If the session does not exist,
 * the state's `position` is 0.
 */
export async function loadSession(transcript: Transcript, id: string): Promise<SessionState> {
  return (await load(transcript, id, { withMessages: false })).state;
}

/** Loads a session with its messages, as its harness needs it. */
export function loadWholeSession(transcript: Transcript, id: string): Promise<LoadedSession> {
  return load(transcript, id, { withMessages: true });
}

/** Loads a session with its messages and without its chart, as the model is to see it in this call. */
export async function loadForModelCall(
  transcript: Transcript,
  id: string,
  call: string,
): Promise<SessionState> {
  return (await load(transcript, id, { withMessages: true, modelCall: call })).state;
}

/** The state before any entry, for a model node that has been sent them all. It has no chart. */
export function emptyForModelCall(id: string): SessionState {
  return new SessionState(id, requestsInMemory, false);
}

/**
 * The state before any entry, for a reader that checks or shows every entry, or wants what precedes
 * an error. It forgets no request, so it notices any that was taken twice.
 */
export function emptySession(id: string): SessionState {
  return new SessionState(id);
}

async function load(
  transcript: Transcript,
  id: string,
  { withMessages, modelCall }: { withMessages: boolean; modelCall?: string },
): Promise<LoadedSession> {
  const until = modelCall === undefined ? Infinity : originOf(modelCall).seq;
  const empty = (): SessionState =>
    modelCall === undefined ? new SessionState(id, requestsInMemory) : emptyForModelCall(id);
  const state = empty();
  const checkpoint = await readCheckpoint(transcript, state.stream);
  const messages =
    checkpoint && withMessages
      ? await readConversation(transcript, state.stream, checkpoint.conversation)
      : undefined;
  if (checkpoint && (messages || !withMessages)) {
    state.restore(checkpoint.state, messages);
    try {
      if (state.position <= until)
        return { state: await state.replay(transcript, { until }), checkpoint };
      if (modelCall && state.calls.isAsRequested(modelCall)) return { state, checkpoint };
    } catch (error) {
      // The fault may be the checkpoint's. If it is an entry's, the full replay meets it again.
      if (!hasCode(error, "bad_transcript")) throw error;
    }
  }
  return { state: await empty().replay(transcript, { until }) };
}
