import type { Report, Request } from "../../protocol/bus.ts";
import { nestedCallId, originOf } from "../../protocol/call-id.ts";
import { type Caller, type CallOptions, outcomeUnknown, unwrap } from "../../protocol/caller.ts";
import { type Failure, hasCode, LogosError, messageOf, toFailure } from "../../protocol/errors.ts";
import { type Json, toJson } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { untilAborted } from "../../protocol/stop.ts";
import { Draft, type Patch } from "../../store/patch.ts";
import type { CompiledTool } from "./compile.ts";
import type { ToolContext } from "./definition.ts";

/** A call as it reached the plugin. */
export interface Asked {
  request: Request;
  signal: AbortSignal;
  report: Report;
}

export interface Invocation extends Asked {
  args: unknown;
  caller: Caller;
  pin(nestedCall: string): CallOptions["pin"];
  /** The committed state of the call's scope. */
  state(): Json;
}

const maxNesting = 8;

/** Runs the author's code. A failure is an outcome, and comes with no change to the state. */
export async function invoke(
  tool: CompiledTool,
  invocation: Invocation,
): Promise<{ outcome: Outcome; patch: Patch[] }> {
  const { name, effect } = tool.capability;
  const { args, signal } = invocation;
  const draft = effect === "state" ? new Draft(invocation.state()) : undefined;
  let returned: unknown;
  try {
    const running = (async () => tool.run(args, contextFor(invocation, draft)))();
    // These two leave nothing behind, so they can be dropped. The others' answers still matter.
    returned = await (draft || effect === "read" ? untilAborted(running, signal) : running);
  } catch (thrown) {
    return { outcome: { error: explainThrow(tool, thrown, signal) }, patch: [] };
  }
  try {
    // Copied first: the result may be a part of the draft, which ends when it is finished.
    const result = toJson(returned, `The result of ${name}`);
    return { outcome: { result }, patch: draft?.finish("ctx.state") ?? [] };
  } catch (thrown) {
    const { code, message } = toFailure(thrown);
    const ran = effect === "outward" || effect === "idempotent";
    const note = ran ? " The tool did run, so do not repeat the call." : " Nothing was changed.";
    return { outcome: { error: { code, message: message + note } }, patch: [] };
  }
}

function explainThrow({ capability }: CompiledTool, thrown: unknown, signal: AbortSignal): Failure {
  if (signal.aborted) {
    const failure = toFailure(signal.reason);
    return capability.effect === "read" ? failure : outcomeUnknown(failure.message);
  }
  // Passed on as a plain failure, it would invite the caller to try again.
  if (hasCode(thrown, "outcome_unknown")) return toFailure(thrown);
  const cause = thrown instanceof Error && thrown.cause ? ` (${messageOf(thrown.cause)})` : "";
  const message = messageOf(thrown) + cause;
  const frozen =
    thrown instanceof TypeError && /read.only|not extensible|Cannot delete/.test(message);
  const hint = frozen && capability.effect !== "state" ? ` (${stateRule})` : "";
  return { code: "tool_failed", message: `${capability.name} failed: ${message}${hint}` };
}

const stateRule = 'only a tool with effect: "state" may change ctx.state';

function contextFor(invocation: Invocation, draft: Draft | undefined): ToolContext {
  const { request, signal, report, caller, pin } = invocation;
  const { id, session } = request;
  const callsMade = new Map<string, number>();
  return {
    key: id,
    session,
    signal,
    progress: (data) => report(toJson(data, "Progress")),
    get state() {
      return draft ? draft.value : invocation.state();
    },
    set state(next) {
      if (!draft) throw new Error(stateRule);
      draft.value = next as Json;
    },
    async call<Result>(name: string, args: object = {}): Promise<Result> {
      if (originOf(id).depth >= maxNesting) {
        throw new LogosError("too_large", `Tools may call tools only ${maxNesting} deep.`);
      }
      const route = caller.catalog.tool(name);
      const nth = (callsMade.get(name) ?? 0) + 1;
      callsMade.set(name, nth);
      const nested: Request = {
        id: nestedCallId(id, name, nth),
        name,
        args: toJson(args, `The input of ${name}`),
        session,
        timeoutMs: route.timeoutMs,
      };
      return unwrap(await caller.call(nested, { route, signal, pin: pin(nested.id) })) as Result;
    },
  };
}
