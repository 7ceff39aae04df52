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
import type { IncomingCall } from "../context.ts";
import type { ToolContext } from "../definition.ts";
import { type StateDraft, stateRule } from "../state/state.ts";
import { logStack } from "./stack-log.ts";

/** Returned by a back end's `state` tool that fails, but whose change must be kept all the same. */
export class FailedAfterChange {
  readonly cause: unknown;

  constructor(cause: unknown) {
    this.cause = cause;
  }
}

/** Runs a tool's `run`. A throw becomes an error outcome, and discards any change to the state. */
export async function invoke(
  tool: CompiledTool,
  args: unknown,
  ctx: ToolContext,
  { call, cancelToken }: { call: string; cancelToken: CancelToken },
  draft?: StateDraft,
): Promise<{ outcome: Outcome; patch: Patch[] }> {
  const { name, effect } = tool.capability;
  let returned: unknown;
  try {
    // The call may have been cancelled while its `started` entry was being committed.
    cancelToken.throwIfAborted();
    returned = tool.definition.run(args, ctx);
    if (isThenable(returned)) {
      // A `state` or `read` call has no outside effect, so a cancel need not wait for its answer.
      returned = await (draft || effect === "read"
        ? cancelToken.race(Promise.resolve(returned))
        : returned);
    }
  } catch (thrown) {
    if (!cancelToken.reason) logStack(name, call, thrown);
    return { outcome: { error: explainThrow(tool, thrown, cancelToken) }, patch: [] };
  }
  if (returned instanceof FailedAfterChange)
    return {
      outcome: { error: explainThrow(tool, returned.cause, cancelToken) },
      patch: draft?.finish("ctx.state") ?? [],
    };
  try {
    // The result is copied first, since it may be part of the draft, which `finish` revokes.
    const result = toJson(returned, `The result of ${name}`);
    return { outcome: { result }, patch: draft?.finish("ctx.state") ?? [] };
  } catch (thrown) {
    const { code, message } =
      thrown instanceof LogosError ? toFailure(thrown) : toolFailure(tool, thrown);
    const ran = effect === "outward" || effect === "idempotent";
    const advice = ran ? " The tool did run, so do not repeat the call." : " Nothing was changed.";
    return { outcome: { error: { code, message: message + advice } }, patch: [] };
  }
}

export function explainThrow(
  tool: CompiledTool,
  thrown: unknown,
  cancelToken: CancelToken,
): Failure {
  if (cancelToken.reason) {
    const failure = toFailure(cancelToken.reason);
    return tool.capability.effect === "read" ? failure : outcomeUnknown(failure.message);
  }
  // A nested call's `outcome_unknown` is passed on, since `tool_failed` would invite a retry.
  if (hasCode(thrown, "outcome_unknown")) return toFailure(thrown);
  // A call that this tool made may have had its effect before the disk refused its record.
  if (hasCode(thrown, "storage_failed") && tool.capability.effect !== "read")
    return outcomeUnknown(messageOf(thrown));
  return toolFailure(tool, thrown);
}

function toolFailure({ capability }: CompiledTool, thrown: unknown): Failure {
  const cause = thrown instanceof Error && thrown.cause ? ` (${messageOf(thrown.cause)})` : "";
  const message = messageOf(thrown) + cause;
  const frozen =
    thrown instanceof TypeError && /read.only|not extensible|Cannot delete/.test(message);
  const hint = frozen && capability.effect !== "state" ? ` (${stateRule})` : "";
  return { code: "tool_failed", message: `${capability.name} failed: ${message}${hint}` };
}

export function parseArgs(tool: CompiledTool, { request, cancelToken }: IncomingCall): unknown {
  const unlessCancelled = (args: unknown): unknown => {
    cancelToken.throwIfAborted();
    return args;
  };
  // A schema's refinements and transforms are the author's code, and may throw.
  const blameTool = (thrown: unknown): never => {
    if (thrown instanceof LogosError) throw thrown;
    const message = `The input schema of ${request.name} threw: ${messageOf(thrown)}`;
    throw new LogosError("tool_failed", message);
  };
  let args: unknown;
  try {
    args = tool.parse(request.args);
  } catch (thrown) {
    blameTool(thrown);
  }
  return isThenable(args) ? args.then(unlessCancelled, blameTool) : unlessCancelled(args);
}
