// Keeps a call whose outcome is unknown open until a person says what happened, if the config asks for that.
// Like an approval, the wait is in the transcript and needs no process.
import type { Failure } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { SessionState } from "../../../store/session/state.ts";
import type { SessionBatch, SessionWriter } from "../session-writer.ts";

/**
 * The config's `unknownOutcomes`. With `tell`, the model is told. With `approve`, a repeat of the call also
 * needs approval. With `wait`, the turn also waits for a person.
 */
export type UnknownOutcomeSetting = "tell" | "approve" | "wait";

/** A person's word on a call. `result` is what the model is given if it `happened`. */
export type Settlement = { call: string; happened: boolean; result?: Json; by?: string };

export async function recordUnknown(
  writer: SessionWriter,
  call: string,
  error: Failure,
): Promise<void> {
  await writer.commit((batch) => {
    if (writer.state.calls.open.has(call)) batch.add({ type: "outcome.unknown", call, error });
  });
}

/** Resolves to the outcome that the call was settled with, or to undefined if it was abandoned first. */
export async function untilSettled(
  writer: SessionWriter,
  call: string,
): Promise<Outcome | undefined> {
  const { unknown } = writer.state.calls;
  await writer.until(() => !unknown.awaitsSettlement(call));
  const { settled } = unknown.of(call) ?? {};
  return settled && ("error" in settled ? { error: settled.error } : { result: settled.result });
}

/** Records a settlement, or returns why not. */
export function recordSettlement(
  state: SessionState,
  request: string,
  { call, happened, result, by }: Settlement,
  batch: SessionBatch,
): Failure | undefined {
  const name = state.calls.unknown.of(call)?.call.name;
  if (!state.calls.unknown.awaitsSettlement(call))
    return { code: "conflict", message: "That call was settled or cancelled in the meantime." };
  const checked = `The call to ${name} was interrupted. A person has checked, and it`;
  const outcome: Outcome = happened
    ? { result: result === undefined ? `${checked} did take effect.` : result }
    : {
        error: {
          code: "tool_failed",
          message: `${checked} did not take effect, so it is safe to try again.`,
        },
      };
  batch.add({ type: "outcome.settled", call, request, by, ...outcome });
  return undefined;
}
