// Has `beforeTool` judge a call that one tool makes to another. The calling plugin records the verdict, so
// a tool that runs again after a death gets the same one, and sends the same arguments.
import type { Request } from "../../../protocol/bus/bus.ts";
import { argsAllowedBy, askHooks } from "../../../protocol/calls/ask-hooks.ts";
import type { Caller } from "../../../protocol/calls/caller.ts";
import { unwrap } from "../../../protocol/calls/outcomes.ts";
import { hookCallId, hookName, type Verdict } from "../../../protocol/hooks.ts";
import type { Json } from "../../../protocol/json.ts";
import { digestOf } from "../../../store/session/conversation/context.ts";
import { identityIn } from "../../../store/session/profile.ts";
import type { Journal } from "../journal.ts";

/** Returns the arguments to send, or throws if the call may not be made. */
export async function checkNestedCall(
  { caller, journal }: { caller: Caller; journal: Journal },
  request: Request,
  signal: AbortSignal | undefined,
): Promise<Json> {
  const { id, name, args, session, owner } = request;
  // A rerun that passes other arguments is judged afresh, since they are part of this id.
  const call = hookCallId(id, "beforeTool", digestOf(JSON.stringify(args)));
  const recorded = journal.state.retained(call).stage && (await journal.outcome(call));
  let verdict = recorded && (unwrap(recorded) as Verdict);
  if (!verdict) {
    const [subject, about] = [
      { tool: name, args, approved: false },
      { id, session, ...identityIn(request) },
    ];
    verdict = await askHooks(caller, { kind: "beforeTool", subject, about, signal });
    signal?.throwIfAborted();
    // A `state` call that changed nothing is retained, released and erased, and no undo lists it.
    const entry = {
      type: "finished",
      call,
      tool: hookName("beforeTool"),
      effect: "state",
      session,
      owner,
    } as const;
    if (!journal.state.isReleased(call)) await journal.record(entry, { result: verdict });
  }
  return argsAllowedBy(verdict, request);
}
