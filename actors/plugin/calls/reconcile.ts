// Asks a tool's `reconcile` whether an interrupted `outward` call took place. `ToolExecutor` does this when
// a run throws, and when the call is sent again. Its first run has ended by then, or a resend would have joined that run.
import { setTimeout as sleep } from "node:timers/promises";
import { outcomeUnknown } from "../../../protocol/calls/outcomes.ts";
import { reconcilingReport } from "../../../protocol/calls/queue-report.ts";
import { type Failure, messageOf } from "../../../protocol/errors.ts";
import { isObject, toJson } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { CompiledTool } from "../compile.ts";
import { type IncomingCall, type PluginRuntime, toolContext } from "../context.ts";
import { logStack } from "./stack-log.ts";

/** Resolves to the call's result, to null if it did not take place, or to `outcome_unknown`. */
export async function askReconcile(
  runtime: PluginRuntime,
  tool: CompiledTool,
  incoming: IncomingCall,
  failure?: Failure,
): Promise<Outcome | null> {
  const { request, cancelToken } = incoming;
  const { name, reconcileAfterMs } = tool.capability;
  incoming.onProgress(reconcilingReport);
  try {
    if (reconcileAfterMs) await sleep(reconcileAfterMs, undefined, { signal: cancelToken.signal });
    const args = await tool.parse(request.args);
    const asking = tool.definition.reconcile?.(
      args as object,
      toolContext(runtime, { ...incoming, isReconciling: true }),
    );
    const found: unknown = await cancelToken.race(Promise.resolve(asking));
    // A function that forgets to return must not have the call run again.
    if (found === null) return null;
    if (!isObject(found) || !("result" in found))
      throw new Error("it must return { result } or null");
    return { result: toJson(found.result, `The result of ${name}`) };
  } catch (thrown) {
    if (!cancelToken.reason) logStack(`${name}'s reconcile`, request.id, thrown);
    const cause = messageOf(cancelToken.reason ?? thrown).replace(/\.$/, "");
    const how = failure ? `threw (${failure.message})` : "was interrupted";
    return {
      error: outcomeUnknown(`The call to ${name} ${how}, and its reconcile failed: ${cause}.`),
    };
  }
}
