import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import { outcomeUnknown } from "../../../protocol/calls/outcomes.ts";
import {
  type Failure,
  hasCode,
  LogosError,
  messageOf,
  toFailure,
} from "../../../protocol/errors.ts";
import { toJson } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { Patch } from "../../../store/chart/patch.ts";
import { isThenable } from "../../input-schema/compile.ts";
import type { CompiledTool } from "../compile.ts";
import type { ToolContext } from "../definition.ts";
import { type StateDraft, stateRule } from "../state/state.ts";

/** Returned by a back end's `state` tool that fails, but whose change must be kept all the same. */
export class FailedAfterChange {
  readonly cause: unknown;

  constructor(cause: unknown) {
    this.cause = cause;
  }
}

/** Runs the author's code. A failure is an outcome, and comes with no change to the state. */
export async function invoke(
  tool: CompiledTool,
  args: unknown,
  ctx: ToolContext,
  stop: CancelToken,
  draft?: StateDraft,
): Promise<{ outcome: Outcome; patch: Patch[] }> {
  const { name, effect } = tool.capability;
  let returned: unknown;
  try {
    // The call may have been stopped while its start was being committed.
    stop.throwIfAborted();
    returned = tool.definition.run(args, ctx);
    if (isThenable(returned)) {
      // These two leave nothing behind, so they can be dropped. The others' answers still matter.
      returned = await (draft || effect === "read"
        ? stop.race(Promise.resolve(returned))
        : returned);
    }
  } catch (thrown) {
    return { outcome: { error: explainThrow(tool, thrown, stop) }, patch: [] };
  }
  if (returned instanceof FailedAfterChange)
    return {
      outcome: { error: explainThrow(tool, returned.cause, stop) },
      patch: draft?.finish("ctx.state") ?? [],
    };
  try {
    // Copied first: the result may be a part of the draft, which ends when it is finished.
    const result = toJson(returned, `The result of ${name}`);
    return { outcome: { result }, patch: draft?.finish("ctx.state") ?? [] };
  } catch (thrown) {
    const { code, message } =
      thrown instanceof LogosError ? toFailure(thrown) : explainFault(tool, thrown);
    const ran = effect === "outward" || effect === "idempotent";
    const note = ran ? " The tool did run, so do not repeat the call." : " Nothing was changed.";
    return { outcome: { error: { code, message: message + note } }, patch: [] };
  }
}

export function explainThrow(tool: CompiledTool, thrown: unknown, stop: CancelToken): Failure {
  if (stop.reason) {
    const failure = toFailure(stop.reason);
    return tool.capability.effect === "read" ? failure : outcomeUnknown(failure.message);
  }
  // Passed on as a plain failure, it would invite the caller to try again.
  if (hasCode(thrown, "outcome_unknown")) return toFailure(thrown);
  // A call that this tool made may have had its effect before the disk refused its record.
  if (hasCode(thrown, "storage_failed") && tool.capability.effect !== "read")
    return outcomeUnknown(messageOf(thrown));
  return explainFault(tool, thrown);
}

function explainFault({ capability }: CompiledTool, thrown: unknown): Failure {
  const cause = thrown instanceof Error && thrown.cause ? ` (${messageOf(thrown.cause)})` : "";
  const message = messageOf(thrown) + cause;
  const frozen =
    thrown instanceof TypeError && /read.only|not extensible|Cannot delete/.test(message);
  const hint = frozen && capability.effect !== "state" ? ` (${stateRule})` : "";
  return { code: "tool_failed", message: `${capability.name} failed: ${message}${hint}` };
}
