// Has `afterTool` judge a result, and `afterReply` a reply, before the session records it. The verdict goes
// into the same commit, so what a hook has removed is never in the transcript. After a kill the plugin
// or the model node gives its answer again, and the hooks judge that.
import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import { askHooks } from "../../../protocol/calls/ask-hooks.ts";
import type { Caller } from "../../../protocol/calls/caller.ts";
import type { Failure } from "../../../protocol/errors.ts";
import type { Verdict } from "../../../protocol/hooks.ts";
import type { Json, JsonObject } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { VerdictEntry } from "../../../store/session/calls/verdicts.ts";
import { callsOf, type Part, textOf } from "../../../store/session/entries.ts";
import type { SessionWriter } from "../session-writer.ts";

type Deps = { writer: SessionWriter; caller: Caller };
type Judged = { call: string; cancelToken?: CancelToken; nth?: number };

export async function checkResult(
  deps: Deps,
  { tool, args, ...judged }: Judged & { tool: string; args: Json },
  outcome: Outcome,
): Promise<{ verdict: VerdictEntry; outcome: Outcome }> {
  const error = "error" in outcome ? outcome.error : undefined;
  const subject = {
    tool,
    args,
    result: "error" in outcome ? outcome.error.message : outcome.result,
    isError: !!error,
  };
  const { entry: verdict, deny, changes } = await ask(deps, "afterTool", subject, judged);
  if (deny !== undefined) {
    // An error keeps its code, since that tells an undo whether the call may have had an effect.
    const what = error
      ? `The call to ${tool} failed, and its error`
      : `The call to ${tool} was made, so do not repeat it, but its result`;
    return {
      verdict,
      outcome: {
        error: { code: error?.code ?? "result_withheld", message: `${what} was withheld: ${deny}` },
      },
    };
  }
  if (!changes) return { verdict, outcome };
  const { result = null } = changes;
  if (!error) return { verdict, outcome: { result } };
  return {
    verdict,
    outcome: {
      error: {
        code: error.code,
        message: typeof result === "string" ? result : JSON.stringify(result),
      },
    },
  };
}

export async function checkReply(
  deps: Deps,
  judged: Judged,
  parts: Part[],
): Promise<{ verdict: VerdictEntry } & ({ parts: Part[] } | { error: Failure })> {
  const calls = callsOf(parts).map(({ name, args }) => ({ tool: name, args }));
  const {
    entry: verdict,
    deny,
    changes,
  } = await ask(deps, "afterReply", { text: textOf(parts), calls }, judged);
  if (deny !== undefined)
    return { verdict, error: { code: "denied", message: `The model's reply was denied: ${deny}` } };
  if (!changes) return { verdict, parts };
  // The other parts keep their places, since providers want their reasoning and signatures back in order.
  const first = parts.find(({ type }) => type === "text");
  const rewritten = parts.map((part) =>
    part.type === "text" ? { ...part, text: part === first ? String(changes.text) : "" } : part,
  );
  return { verdict, parts: rewritten };
}

async function ask(
  { writer: { state }, caller }: Deps,
  kind: "afterTool" | "afterReply",
  subject: JsonObject,
  { call, cancelToken, nth }: Judged,
): Promise<Verdict & { entry: VerdictEntry }> {
  const about = { id: call, session: state.stream.name, ...state.identity };
  const verdict = await askHooks(caller, { kind, subject, about, cancelToken, nth });
  const { rulings, deny } = verdict;
  return { ...verdict, entry: { type: "verdict", hook: kind, call, rulings, deny } };
}
