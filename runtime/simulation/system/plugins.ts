// Prepares what a user's file exports for the simulated machine. Each function of a plugin is made to
// run through `runUserCode`, and each stub takes its tool's place.

import type { Plugin, ToolContext, ToolDefinition } from "../../../actors/plugin/definition.ts";
import { LogosError, toError } from "../../../protocol/errors.ts";
import { isObject } from "../../../protocol/json.ts";
import { runUserCode, waitInSimulation } from "../machine/user-code.ts";
import type { Leftovers } from "./leftovers.ts";

/** Returns what runs in place of a tool's `run`, if anything does. */
export type StubFor = (name: string, tool: ToolDefinition) => ToolDefinition["run"] | undefined;

type Functions = Record<string, unknown>;

export function isPlugin(exported: unknown): exported is Plugin {
  return isObject(exported) && isObject(exported.tools);
}

export function definitionOf(tool: unknown): ToolDefinition {
  return typeof tool === "function" ? tool() : (tool as ToolDefinition);
}

export function writesOutside({ tools, mount = {} }: Plugin): boolean {
  const effects = Object.values(tools).map((tool) => definitionOf(tool).effect ?? "outward");
  return Object.keys(mount).length > 0 || effects.some((effect) => !/^(read|state)$/.test(effect));
}

export function simulatedPlugin(plugin: Plugin, stubFor: StubFor, leftovers: Leftovers): object {
  const tools = Object.entries(plugin.tools).map(([name, given]) => {
    const tool = definitionOf(given);
    if (!isObject(tool)) return [name, given];
    const keys = ["run", "anchor", "undo", "keys", "fingerprint", "compensate", "reconcile"];
    const watched = leftovers.watch(name, stubbed(tool, stubFor(name, tool)));
    return [name, withUserCode(watched, keys, `The tool ${name}`)];
  });
  const effects = Object.entries(plugin.mount ?? {}).map(([name, effect]) => [
    name,
    withUserCode(
      leftovers.watch(`mount ${name}`, effect),
      ["anchor", "run", "undo"],
      `The mount effect ${name}`,
    ),
  ]);
  return {
    ...withUserCode(plugin, ["migrate"], "The migration"),
    ...(plugin.mount && { mount: Object.fromEntries(effects) }),
    tools: Object.fromEntries(tools),
  };
}

/** A stub has done nothing that the tool's own `undo` or `compensate` could take back, or that its `reconcile` could find. */
function stubbed(tool: ToolDefinition, run: ToolDefinition["run"] | undefined): object {
  if (!run) return tool;
  const {
    anchor,
    undo,
    compensate,
    fingerprint: _,
    reconcile: __,
    reconcileAfterMs: ___,
    ...rest
  } = tool;
  const nothing = (): null => null;
  return {
    ...rest,
    run,
    ...(undo && { anchor: nothing, undo: nothing }),
    ...(compensate && { compensate: nothing }),
  };
}

function withUserCode(owner: object, keys: string[], what: string): object {
  const wrapped: Functions = { ...owner };
  for (const key of keys) {
    const original = wrapped[key];
    if (typeof original !== "function") continue;
    wrapped[key] = (...args: unknown[]) =>
      runUserCode(what, () => original.apply(owner, args.map(withSimulatedCalls))).catch(rethrow);
  }
  return wrapped;
}

/** The machine must run while a tool waits for its `ctx.call`. */
function withSimulatedCalls(argument: unknown): unknown {
  const ctx = argument as Partial<ToolContext> | null;
  if (typeof ctx?.call !== "function" || typeof ctx.has !== "function") return argument;
  const { call } = ctx;
  const simulated: ToolContext["call"] = (name, args) => waitInSimulation(call(name, args));
  return Object.assign(ctx, { call: simulated });
}

/** A stub and a built-in plugin are outside the bundle, and throw another copy's `LogosError`. */
function rethrow(error: LogosError): never {
  throw error?.name === "LogosError" && !((error as unknown) instanceof LogosError)
    ? toError(error)
    : error;
}
