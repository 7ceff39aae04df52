// Turns a plugin's hooks, and its tools' `approval` functions, into capabilities. The `ToolExecutor` runs
// each as it would a tool, and what a hook returns is checked here, so a misspelt verdict denies.
import { isDeepStrictEqual } from "node:util";
import { isTimeout, timeoutRule } from "../../../protocol/async/deadlines.ts";
import { type HookAnswer, type HookKind, hookKinds, hookName } from "../../../protocol/hooks.ts";
import { isObject, type Json, type JsonObject, toJson } from "../../../protocol/json.ts";
import type { Capability } from "../../../protocol/messages.ts";
import { truncate } from "../../../protocol/text/truncate.ts";
import type { Schema } from "../../input-schema/compile.ts";
import { assertFunctions, assertOnlyKeys, assertValid } from "../../node/validate.ts";
import type { ApprovalContext, Plugin, ToolContext, ToolDefinition } from "../definition.ts";

/** The part of a `CompiledTool` that a hook has too. */
type Callable = { capability: Capability; parse: Schema["parse"]; definition: ToolDefinition };

type OwnKind = (typeof hookKinds)[number];

const defaultTimeoutMs = 30_000;
const maxReasonChars = 2000;

const isText = (value: Json): boolean => typeof value === "string";

/** The fields that each kind of hook may rewrite, with a check and a description of each. */
const rewritable: Record<
  OwnKind,
  Record<string, [check: (value: Json) => boolean, wanted: string]>
> = {
  beforePrompt: {
    text: [isText, "a string"],
    fields: [isObject, "an object"],
    files: [(files) => Array.isArray(files) && files.every(isObject), "a list of its files"],
  },
  beforeTool: { args: [isObject, "an object"] },
  afterTool: { result: [() => true, "JSON"] },
  afterReply: { text: [isText, "a string"] },
};

export function compileHooks(plugin: Plugin, tools: Map<string, Callable>): Callable[] {
  const { hooks = {} } = plugin;
  assertValid(isObject(hooks as unknown), `it must be { ${hookKinds.join(", ")} }`);
  assertOnlyKeys(hooks, [...hookKinds, "timeoutMs"]);
  assertFunctions(hooks, [...hookKinds]);
  const { timeoutMs = defaultTimeoutMs } = hooks;
  assertValid(isTimeout(timeoutMs), timeoutRule);
  const hasState = plugin.state !== undefined || plugin.machine !== undefined;
  const asTool = (
    kind: HookKind,
    run: (subject: JsonObject, ctx: ToolContext) => Promise<HookAnswer>,
  ): Callable => {
    const changesState = hasState && kind !== "beforePrompt" && kind !== "approval";
    const capability = {
      name: hookName(kind),
      effect: changesState ? "state" : "read",
      timeoutMs,
    } as const;
    return { capability, parse: (args) => args, definition: { run } };
  };
  const compiled = hookKinds
    .filter((kind) => hooks[kind])
    .map((kind) =>
      asTool(kind, async (subject, ctx) => {
        // The hook gets a copy, so that a change which it makes in place and returns is seen as one.
        const returned = await hooks[kind]?.(structuredClone(subject) as never, ctx);
        return answerOf(kind, subject, returned);
      }),
    );
  if (![...tools.values()].some(({ capability }) => capability.approvalDepends)) return compiled;
  const approval = asTool("approval", async ({ tool, args }, ctx) => {
    const asked = tools.get(tool as string);
    return asked && (await needsApproval(asked, args as Json, ctx)) ? { ask: "" } : {};
  });
  return [...compiled, approval];
}

/** Runs a tool's `approval` function. Arguments that do not parse need none, since the call will fail. */
export async function needsApproval(
  { parse, definition: { approval } }: Callable,
  given: Json,
  { session, owner, agent, metadata }: ApprovalContext,
): Promise<boolean> {
  if (typeof approval !== "function") return approval === true;
  let args: unknown;
  try {
    args = await parse(structuredClone(given));
  } catch {
    return false;
  }
  try {
    return !!(await approval(args, { session, owner, agent, metadata }));
  } catch (error) {
    console.error("An approval function threw, so the call needs approval.", error);
    return true;
  }
}

function answerOf(kind: OwnKind, subject: JsonObject, returned: unknown): HookAnswer {
  if (returned === undefined || returned === null) return {};
  const fields = rewritable[kind];
  const keys = [
    "deny",
    ...Object.keys(fields),
    ...(kind === "beforeTool" ? ["ask", "timeoutMs"] : []),
  ];
  const isVerdict = isObject(returned) && Object.keys(returned).every((key) => keys.includes(key));
  assertValid(isVerdict, `it must return nothing, or an object with some of: ${keys.join(", ")}`);
  const { deny, ask, timeoutMs, ...rest } = toJson(returned, "Its verdict") as JsonObject;
  // An empty reason still denies or asks. Only `false` and null, as from `tooLarge && "…"`, do not.
  const reasonOf = (given: Json | undefined, usual: string): string | undefined =>
    given === undefined || given === null || given === false
      ? undefined
      : truncate(typeof given === "string" && given ? given : usual, maxReasonChars);
  const denial = reasonOf(deny, "No reason was given.");
  if (denial !== undefined) return { deny: denial };
  assertValid(
    timeoutMs === undefined || isApprovalTimeout(timeoutMs),
    '"timeoutMs" must be a whole number above 0',
  );
  const changes = Object.entries(rest).filter(([key, value]) => {
    const [check, wanted] = fields[key] ?? [];
    assertValid(check?.(value), `"${key}" must be ${wanted}`);
    return !isDeepStrictEqual(value, subject[key]);
  });
  return {
    ask: reasonOf(ask, ""),
    timeoutMs,
    changes: changes.length > 0 ? Object.fromEntries(changes) : undefined,
  };
}

/** An approval may wait for longer than a timer can, since its deadline is kept in the transcript. */
export function isApprovalTimeout(ms: unknown): ms is number {
  return Number.isSafeInteger(ms) && (ms as number) > 0;
}
