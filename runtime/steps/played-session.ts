import type { Failure } from "../../protocol/errors.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";

/** A session that steps were played on, as its transcript has it. */
export interface PlayedSession {
  id: string;
  /** The answer in the session's last turn. */
  text: string;
  /** Why that turn failed, if it did. */
  error?: Failure;
  /** The session's calls in order, and then its sub-agents'. A call that has ended has a `result` or an `error`. */
  calls: { tool: string; args: Json; result?: Json; error?: Failure }[];
  /** The state of its chart, as in `releasing.paused`. It is empty for the built-in loop. */
  state: string;
  context: JsonObject;
  /** As in a session's snapshot: `busy` in an open turn, and `done` once its chart has finished. */
  status: "busy" | "idle" | "done";
  /** A phrase for each approval, settlement, event and timer that it waits for. */
  waitsFor: string[];
}
