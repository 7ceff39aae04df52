// The plugins that the calculus's properties run. No two of their writes to one location commute,
// and each reversible effect passes through a half-written state, so any wrong order or missed
// rollback shows.
import { appendFileSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import type { MountEffect, Plugin, ToolContext } from "../../actors/plugin/definition.ts";

/**
 * Version 2 adds a mount effect and migrates the state. Version 3 fails half way through its mount.
 */
export type PluginVersion = 1 | 2 | 3;

type Args = { key: string; value: string };
type State = Record<string, string>;

const read = (file: string): string =>
  existsSync(`world/${file}`) ? readFileSync(`world/${file}`, "utf8") : "";
const write = (file: string, text: string): void => writeFileSync(`world/${file}`, text);

function extend(file: string, value: string): string {
  const before = read(file);
  write(file, "half written");
  write(file, before + value);
  return before + value;
}

function toolsOf(name: string, version: PluginVersion): Record<string, object> {
  const at = ({ key }: Args): string => `${name}.${key}`;
  const ledger = (line: string): void => appendFileSync("world/paid", `${line} `);
  return {
    look: { effect: "read", run: (_: Args, { state }: ToolContext<State>) => ({ version, state }) },
    get: {
      effect: "read",
      run: (args: Args, ctx: ToolContext<State>) => ctx.state[at(args)] ?? "",
    },
    add: {
      effect: "state",
      run: (args: Args, { state }: ToolContext<State>) =>
        (state[at(args)] = (state[at(args)] ?? "") + args.value),
    },
    put: {
      effect: "reversible",
      keys: (args: Args) => [at(args)],
      anchor: (args: Args) => [at(args), read(at(args))],
      run: (args: Args) => extend(at(args), args.value),
      undo: ([file, before]: [string, string]) => write(file, before),
    },
    ship: {
      effect: "idempotent",
      run({ value }: Args, { key }: ToolContext) {
        write(`shipped.${key.replace(":", ".")}`, value);
        return value;
      },
    },
    pay: {
      effect: "outward",
      run({ value }: Args) {
        ledger(`+${value}`);
        return value;
      },
      compensate: ({ value }: Args) => ledger(`-${value}`),
    },
    relay: { effect: "idempotent", run: (args: Args, ctx: ToolContext) => ctx.call("a_add", args) },
  };
}

function mountEffectsOf(name: string, version: PluginVersion): Record<string, MountEffect> {
  const file = `${name}.mount`;
  const effect = (mark: string): MountEffect => ({
    anchor: () => read(file),
    run() {
      extend(file, mark);
      if (mark === "4") throw new Error("this edition is broken");
    },
    undo: (before) => write(file, before),
  });
  const marks = ["1", "2", "3", "4"].slice(0, version + 1);
  return Object.fromEntries(marks.map((mark) => [`effect${mark}`, effect(mark)]));
}

/**
 * Returns a plugin that runs these components in one process. "c" needs "a", and all offer `who`.
 */
export function pluginOf(components: string[], version: PluginVersion): Plugin<State> {
  const [name = ""] = components;
  const tools = components.flatMap((each) =>
    Object.entries(toolsOf(each, version))
      .filter(([kind]) => kind !== "relay" || each === "c")
      .map(([kind, tool]) => [`${each}_${kind}`, tool]),
  );
  return {
    needs: components.includes("c") ? ["a_add"] : [],
    state: {},
    version,
    ...(version > 1 && {
      migrate: (old) => ({ ...old, [`${name}.migrated`]: `${old[`${name}.migrated`] ?? ""}^` }),
    }),
    mount: mountEffectsOf(name, version),
    tools: { ...Object.fromEntries(tools), who: { effect: "read", run: () => name } },
  };
}
