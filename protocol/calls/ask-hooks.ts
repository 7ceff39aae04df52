// Asks the hooks of one kind, in the config's order, for the harness, `ctx.call` and `logos.call`. Each
// hook is shown what the one before has rewritten, and the first to deny ends the asking. The caller
// records the verdict.
import type { Request } from "../bus/bus.ts";
import { type Failure, toError } from "../errors.ts";
import {
  type HookAnswer,
  type HookKind,
  hookCallId,
  hookName,
  type Ruling,
  type Verdict,
} from "../hooks.ts";
import type { Json, JsonObject } from "../json.ts";
import type { CallIdentity } from "../messages.ts";
import type { Route } from "../routing/catalog.ts";
import type { Caller } from "./caller.ts";
import { approvalRequired } from "./outcomes.ts";
import type { CallerOptions } from "./outgoing-call.ts";

export interface HookQuestion extends Pick<CallerOptions, "signal" | "cancelToken"> {
  kind: HookKind;
  /** What the hooks are shown. */
  subject: JsonObject;
  /** The call that is judged, and whom it is made for. */
  about: Pick<Request, "id" | "session"> & CallIdentity;
  /** Counts the times that this call is judged by this kind of hook. The default is 1. */
  nth?: number;
  /** A person has approved these very arguments, so a hook can deny the call but cannot rewrite it. */
  isFinal?: boolean;
  /** The hooks to ask. The default is all of that kind. */
  routes?: Route[];
}

/** This never rejects. A hook that fails, is dead or is late denies. */
export async function askHooks(caller: Caller, question: HookQuestion): Promise<Verdict> {
  const { kind, subject, about, nth, signal, cancelToken } = question;
  const verdict: Verdict = { rulings: [] };
  for (const route of question.routes ?? caller.catalog.hooks(kind)) {
    const { node: plugin, timeoutMs } = route;
    const id = hookCallId(about.id, kind, plugin, nth);
    const args = { ...subject, ...verdict.changes };
    const request = { ...about, id, name: hookName(kind), args, timeoutMs };
    const outcome = await caller.call(request, { route, signal, cancelToken });
    const answer: HookAnswer =
      "error" in outcome
        ? { deny: whyFailed(kind, route, outcome.error) }
        : {
            ...(outcome.result as HookAnswer),
            ...(question.isFinal && { changes: undefined, ask: undefined }),
          };
    const { deny, ask, changes } = answer;
    verdict.rulings.push({
      plugin,
      verdict: "error" in outcome ? "failed" : wordFor(answer),
      reason: deny ?? (ask || undefined),
    });
    if (deny !== undefined) return { rulings: verdict.rulings, deny };
    if (changes) verdict.changes = { ...verdict.changes, ...changes };
    if (ask !== undefined) verdict.ask = [verdict.ask, ask].filter(Boolean).join(" ");
    if (answer.timeoutMs)
      verdict.timeoutMs = Math.min(answer.timeoutMs, verdict.timeoutMs ?? Infinity);
  }
  return verdict;
}

/** The error of a call that `beforeTool` has denied. The model reads it. */
export function deniedByHook(tool: string, reason: string): Failure {
  return { code: "denied", message: `The call to ${tool} was denied, and did not run: ${reason}` };
}

function wordFor({ deny, ask, changes }: HookAnswer): Ruling["verdict"] {
  if (deny !== undefined) return "deny";
  if (ask !== undefined) return "ask";
  return changes ? "rewrite" : "allow";
}

/** A hook's own error is not quoted, since it may hold the very text that the hook was to remove. */
function whyFailed(kind: HookKind, { node, timeoutMs }: Route, { code }: Failure): string {
  const what = code === "timeout" ? `did not answer within ${timeoutMs} ms` : "failed";
  return `The ${kind} hook of "${node}" ${what}. See \`logos logs ${node}\`.`;
}

/** Applies a `beforeTool` verdict to a call that cannot wait for a person. Throws if it may not be made. */
export function argsAllowedBy({ deny, ask, changes }: Verdict, request: Request): Json {
  if (deny !== undefined) throw toError(deniedByHook(request.name, deny));
  if (ask !== undefined && !request.approved) throw approvalRequired(request);
  return changes?.args ?? request.args;
}
