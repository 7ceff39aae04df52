import type { Bus } from "../../protocol/bus/bus.ts";
import { Caller } from "../../protocol/calls/caller.ts";
import type { Json } from "../../protocol/json.ts";
import { systemCalls, systemNodes } from "../../protocol/names.ts";
import { type Plugin, tool } from "../plugin/definition.ts";
import { fields, text } from "./inputs.ts";

type Row = {
  id: string;
  parent?: string;
  source?: Json;
  state: string;
  provides: string[];
  waitingFor: string[];
};

/** Lets the model mount plugins, as children of this one. It can unmount no others. */
export function mountsPlugin(self: string, bus: Bus): Plugin {
  const caller = new Caller(bus);
  const ask = (name: string, args: Json): Promise<Json> =>
    caller.ask(systemNodes.supervisor, name, args);
  const rows = async (): Promise<Row[]> => (await ask(systemCalls.ps, {})) as Row[];
  const find = async (name: string): Promise<Row | undefined> =>
    (await rows()).find(({ id }) => id === name);
  const mount = async (name: string, plugin: Json): Promise<Row> =>
    (await ask(systemCalls.mount, { name, plugin, parent: self })) as Row;
  const unmount = (name: string): Promise<Json> => ask(systemCalls.unmount, { name });
  const guarded = {
    effect: "reversible",
    approval: true,
    keys: ({ name }: { name: string }) => [name],
  } as const;

  return {
    observe: async () =>
      Object.fromEntries(
        (await rows()).flatMap(({ id, parent, source }) => (parent === self ? [[id, source]] : [])),
      ),
    tools: {
      mount_plugin: tool({
        description: "Start the plugin in a file. Its tools can be called from your next step on.",
        input: fields({ name: text("A new name for it"), path: text("From the project's folder") }),
        ...guarded,
        async anchor({ name }): Promise<string> {
          if (await find(name)) throw new Error(`the name "${name}" is taken`);
          return name;
        },
        async run({ name, path }) {
          const { state, provides, waitingFor } = await mount(name, path);
          return { state, tools: provides, waitingFor };
        },
        async undo(name) {
          if ((await find(name))?.parent === self) await unmount(name);
        },
      }),
      unmount_plugin: tool({
        description: "Stop a plugin that mount_plugin started, and reverse what mounting it did.",
        input: fields({ name: text("The name that it was given") }),
        ...guarded,
        async anchor({ name }): Promise<{ name: string; source: Json }> {
          const { parent, source = null } = (await find(name)) ?? {};
          if (parent !== self) throw new Error(`"${name}" was not started by mount_plugin`);
          return { name, source };
        },
        run: ({ name }) => unmount(name).then(() => ({ unmounted: name })),
        async undo({ name, source }) {
          const row = await find(name);
          // A mount is queued behind an unmount that is still going on, so "leaving" counts as
          // gone.
          if (!row || row.state === "leaving") await mount(name, source);
        },
      }),
    },
  };
}
