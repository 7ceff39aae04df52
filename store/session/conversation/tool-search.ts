// The two tools that a model is offered in place of a long list, as the transcript knows them. A call
// through `call_tool` is recorded as a call of the real tool, so that approval, effects, undo and the
// chart see only that. The model node turns it back when it builds the next request.
import type { CallPart } from "../entries.ts";

export const searchToolName = "search_tools";
export const callToolName = "call_tool";

/** Returns a recorded call in the form in which the model made it. */
export function asModelMadeIt(call: CallPart): CallPart {
  if (!call.indirect) return call;
  return { ...call, name: callToolName, args: { name: call.name, arguments: call.args } };
}
