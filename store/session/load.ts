// The only place that makes a session's state. Whoever needs to know how a session stands calls
// `loadSession`, which checks every entry and does not block the event loop on a long transcript.
import type { ReplayOptions } from "../stream/stream-state.ts";
import type { Transcript } from "../stream/transcript.ts";
import { SessionState } from "./state.ts";

/** Replays a session. If the session does not exist, the state's `position` is 0. */
export function loadSession(
  transcript: Transcript,
  id: string,
  options?: ReplayOptions,
): Promise<SessionState> {
  return emptySession(id).replay(transcript, options);
}

/** The state before any entry, for a reader that has its own entries, or wants what precedes an error. */
export function emptySession(id: string): SessionState {
  return new SessionState(id);
}
