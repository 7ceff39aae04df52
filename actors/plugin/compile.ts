// Checks a plugin's definition, and turns it into the `CompiledPlugin` that the rest of this folder uses.

import { isTimeout, timeoutRule } from "../../protocol/async/deadlines.ts";
import type { Listeners } from "../../protocol/async/listeners.ts";
import type { Request } from "../../protocol/bus/bus.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type Json, toJson } from "../../protocol/json.ts";
import { type Capability, type Effect, effects, type Need } from "../../protocol/messages.ts";
import { toolNamePattern } from "../../protocol/names.ts";
import { applyPatches } from "../../store/chart/patch.ts";
import { type CompiledChart, compileChart } from "../chart/compile.ts";
import { stepOf } from "../harness/agent/steps.ts";
import { compileSchema, type Schema } from "../input-schema/compile.ts";
import {
  assertFunctions,
  assertOnlyKeys,
  assertValid,
  assertVersion,
  withErrorPrefix,
} from "../node/validate.ts";
import {
  loadWarnings,
  type MountEffect,
  type Plugin,
  staysListed,
  type ToolDefinition,
} from "./definition.ts";
import { compileHooks, isApprovalTimeout } from "./hooks/compile.ts";

export interface CompiledTool {
  capability: Capability;
  parse: Schema["parse"];
  definition: ToolDefinition;
  /** The queue that calls wait in before anything is recorded. Only a back end's tools have one. */
  queue?: QueueRules;
}

export interface QueueRules {
  /** Names the queue that a call joins. The calls in one queue begin in the order of arrival. */
  queueOf(request: Request): string;
  /** How many calls of one queue may run at once. */
  limit: number;
  /** Called when a call reaches the head of its queue. The call fails if this rejects. */
  ready(signal: AbortSignal, request: Request): Promise<void>;
  /** Called for a call that began, once its end has been committed or never will be. */
  onEnd(call: string): void;
}

export interface CompiledPlugin {
  needs: Need[];
  initialState: Json;
  chart: CompiledChart | undefined;
  scope: NonNullable<Plugin["scope"]>;
  version: number;
  migrate: Plugin["migrate"];
  mount: Map<string, MountEffect>;
  observe?: Plugin["observe"];
  reset?: Plugin["reset"];
  tools: Map<string, CompiledTool>;
  hooks?: CompiledTool[];
  warnings?: string[];
  backEnd?: BackEnd;
}

/** Whatever runs a plugin's tools outside its own code, such as an MCP server. Its tools can change. */
export interface BackEnd {
  warnings: string[];
  /** Called before the plugin goes online. `state` returns the committed state, then or later. */
  open(state: () => Json): Promise<void>;
  /** Fires when the tools have changed. */
  revisions: Listeners;
  close(): Promise<void>;
}

/** The most tools, needs or mount effects that one plugin may have. */
export const maxItems = 1024;

const commonToolKeys = [
  "description",
  "input",
  "effect",
  "timeoutMs",
  "approval",
  "approvalTimeoutMs",
  "reconcileAfterMs",
  "examples",
  "run",
];
const functionsFor: Record<Effect, (keyof ToolDefinition)[]> = {
  read: [],
  state: [],
  reversible: ["anchor", "undo", "keys", "fingerprint"],
  idempotent: ["compensate"],
  outward: ["compensate", "reconcile"],
};

/** Checks a module's default export, since a plugin in JavaScript has had no type check. */
export async function compilePlugin(exported: unknown): Promise<CompiledPlugin> {
  try {
    assertValid(
      isObject(exported) && isObject(exported.tools ?? (exported.hooks && {})),
      "its default export must be definePlugin({ tools: { … } })",
    );
    assertOnlyKeys(exported, [
      "needs",
      "state",
      "machine",
      "scope",
      "version",
      "migrate",
      "mount",
      "observe",
      "reset",
      "hooks",
      "tools",
    ]);
    const plugin = exported as unknown as Plugin;
    const { tools: definitions = {} } = plugin;
    const { needs = [], state = {}, scope = "plugin", version = 1, mount = {}, migrate } = plugin;
    assertValid(Array.isArray(needs), needsRule);
    assertValid(
      ["plugin", "session", "owner"].includes(scope),
      '"scope" must be "plugin", "session" or "owner"',
    );
    assertVersion(plugin);
    assertFunctions(plugin, ["observe", "reset"]);
    assertValid(isObject(mount), '"mount" must be { name: { anchor, run, undo } }');
    for (const [what, items] of Object.entries({
      tools: definitions,
      needs,
      "mount effects": mount,
    })) {
      assertValid(Object.keys(items).length <= maxItems, `it has more than ${maxItems} ${what}`);
    }

    const tools = new Map<string, CompiledTool>();
    for (const [name, tool] of Object.entries(definitions)) {
      tools.set(
        name,
        await withErrorPrefix(`tool ${JSON.stringify(name)}`, () => compileTool(name, tool)),
      );
    }
    for (const [name, effect] of Object.entries(mount)) {
      await withErrorPrefix(`mount effect ${JSON.stringify(name)}`, () =>
        checkMountEffect(name, effect),
      );
    }
    const hooks = await withErrorPrefix('"hooks"', () => compileHooks(plugin, tools));
    const value = toJson(state, "its state");
    return {
      needs: needs.map(compileNeed),
      initialState: applyPatches(null, [["=", [], value]]),
      chart: plugin.machine && compileMachine(plugin),
      scope,
      version,
      migrate,
      mount: new Map(Object.entries(mount)),
      observe: plugin.observe?.bind(plugin),
      reset: plugin.reset?.bind(plugin),
      tools,
      hooks,
      warnings: (plugin as { [loadWarnings]?: string[] })[loadWarnings],
    };
  } catch (error) {
    throw new LogosError("bad_config", `It is not a valid plugin: ${messageOf(error)}`);
  }
}

async function compileTool(name: string, tool: unknown): Promise<CompiledTool> {
  assertValid(
    toolNamePattern.test(name),
    "a name is 1 to 64 letters, digits, dashes and underscores",
  );
  const given: unknown = typeof tool === "function" && tool.length === 0 ? tool() : tool;
  assertValid(isObject(given) && typeof given.run === "function", "it must be tool({ run: … })");
  const definition = given as unknown as ToolDefinition;
  const {
    description = "",
    input,
    effect = "outward",
    timeoutMs,
    approval,
    approvalTimeoutMs,
  } = definition;
  assertValid(effects.includes(effect), `"effect" must be one of ${effects.join(", ")}`);
  for (const key of Object.keys(definition) as (keyof ToolDefinition)[]) {
    const allowedFor = effects.filter((each) => functionsFor[each].includes(key));
    const misplaced = allowedFor.length > 0 && !allowedFor.includes(effect);
    assertValid(!misplaced, `"${key}" is for a tool whose "effect" is ${allowedFor.join(" or ")}`);
  }
  // Unknown options are refused, since a misspelt one may have been meant to keep a call from running.
  assertOnlyKeys(definition, [...commonToolKeys, ...functionsFor[effect]]);
  assertFunctions(definition, functionsFor[effect]);
  const { anchor, undo, keys, fingerprint } = definition;
  assertValid(
    effect !== "reversible" || (anchor && undo),
    'a reversible tool needs "anchor" and "undo"',
  );
  assertValid(keys || !fingerprint, '"fingerprint" needs "keys"');
  assertValid(typeof description === "string", '"description" must be a string');
  assertValid(timeoutMs === undefined || isTimeout(timeoutMs), timeoutRule);
  assertValid(
    /^(boolean|function)$/.test(typeof (approval ?? false)),
    '"approval" must be true or false, or a function',
  );
  assertValid(
    approvalTimeoutMs === undefined || isApprovalTimeout(approvalTimeoutMs),
    '"approvalTimeoutMs" must be a whole number above 0',
  );
  const { examples = [], reconcile, reconcileAfterMs } = definition;
  assertValid(
    reconcileAfterMs === undefined ||
      (reconcile && (reconcileAfterMs === 0 || isTimeout(reconcileAfterMs))),
    '"reconcileAfterMs" must be a whole number of milliseconds, beside "reconcile"',
  );
  assertValid(
    Array.isArray(examples) && examples.every(isObject),
    '"examples" must be a list of arguments',
  );
  const { schema, parse } = await compileSchema(
    input,
    (found) => new LogosError("invalid_arguments", `Wrong arguments for ${name}: ${found}`),
  );
  const capability: Capability = { name, effect, description, input: schema, timeoutMs };
  if (approval) capability[approval === true ? "approval" : "approvalDepends"] = true;
  if (approvalTimeoutMs) capability.approvalTimeoutMs = approvalTimeoutMs;
  if (reconcile) capability.reconcileAfterMs = reconcileAfterMs ?? 0;
  if (staysListed in definition) capability.listed = true;
  return { capability, parse, definition };
}

function compileMachine({ machine, state, version }: Plugin): CompiledChart {
  assertValid(
    state === undefined,
    'the context of its "machine" is its state, so it cannot have "state"',
  );
  const compiled = compileChart({ machine, version });
  assertValid(![...compiled.promises].some(stepOf), 'only an agent can use "steps"');
  return compiled;
}

const needsRule = '"needs" must be a list of tool names, or of { name, optional }';

function compileNeed(given: unknown): Need {
  const need = isObject(given) ? given : { name: given };
  assertOnlyKeys(need, ["name", "optional"]);
  const { name, optional = false } = need;
  assertValid(
    typeof name === "string" && toolNamePattern.test(name) && typeof optional === "boolean",
    needsRule,
  );
  return optional ? { name, optional } : { name };
}

function checkMountEffect(name: string, effect: unknown): void {
  // Effects run in the order written, and an object would move numeric keys to the front.
  assertValid(
    /^[A-Za-z][\w-]{0,63}$/.test(name),
    "a name is a letter, then up to 63 of [A-Za-z0-9_-]",
  );
  assertValid(isObject(effect) && effect.run && effect.undo, 'it needs "run" and "undo"');
  assertOnlyKeys(effect, ["anchor", "run", "undo"]);
  assertFunctions(effect, ["anchor", "run", "undo"]);
}
