import { hasCode } from "../../../protocol/errors.ts";
import type { Transcript } from "../../stream/transcript.ts";
import { loadSession } from "../load.ts";
import { statusOf } from "../summary.ts";
import { requestIdOf } from "./keys.ts";
import { recallRequest } from "./recall.ts";

/** `gone` means that the session has no such turn, as after its removal. `error` says why one has `failed`. */
export type TurnStatus = {
  outcome: "queued" | "running" | "waiting" | "held" | "done" | "failed" | "cancelled" | "gone";
  error?: string;
};

/** Reads what has become of the prompt that has this key. */
export async function readTurnStatus(
  transcript: Transcript,
  session: string,
  key: string,
): Promise<TurnStatus> {
  const request = requestIdOf("", key);
  try {
    const state = await loadSession(transcript, session);
    state.requests.keep(request);
    await recallRequest(transcript, state, request);
    const turn = state.turnOf(request);
    if (!turn) return { outcome: state.queue.has(request) ? "queued" : "gone" };
    if (turn.error)
      return turn.error.code === "cancelled"
        ? { outcome: "cancelled" }
        : { outcome: "failed", error: turn.error.message };
    if (turn.ended) return { outcome: "done" };
    const { state: status } = statusOf(state);
    return { outcome: status === "waiting" || status === "held" ? status : "running" };
  } catch (error) {
    if (hasCode(error, "bad_transcript")) return { outcome: "failed", error: error.message };
    throw error;
  }
}

export function isUnfinished({ outcome }: TurnStatus): boolean {
  return /^(queued|running|waiting|held)$/.test(outcome);
}
