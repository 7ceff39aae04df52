// Sets up the built-in plugins, `files` and `mounts`, so that `logos check` can test them as it
// does a user's plugin.
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { filesPlugin } from "../../actors/builtin/files.ts";
import { mountsPlugin } from "../../actors/builtin/mounts.ts";
import type { Plugin, Tool } from "../../actors/plugin/definition.ts";
import { Home } from "../../supervision/local/home.ts";
import { startSystem } from "../api/open.ts";
import type { Logos } from "../api/types.ts";
import { Client } from "../client/client.ts";
import { filesIn } from "./scratch-folder.ts";

export const builtIns = ["files", "mounts"];

let client: Promise<Client> | undefined;

/** Starts a system for the `mounts` plugin to act on, and writes a plugin for it to mount. */
export function startSystemFor(home: string): Promise<Logos> {
  writeFileSync(join(home, "guest.mjs"), "export default { tools: {} };");
  const plugins = { mounts: { builtin: "mounts" as const } };
  return startSystem({ plugins, durability: "process", home: join(home, "system") });
}

export async function builtIn(name: string, home: string): Promise<Plugin> {
  const root = process.cwd();
  // The `files` plugin's undo removes the folders that a call made, so observe those too.
  const observe = (): unknown => [readdirSync(root, { recursive: true }).sort(), filesIn(root)];
  if (name === "files") return { ...filesPlugin(root, home), observe };
  client ??= Client.open({ home: new Home(join(home, "system")), hold: "none" });
  const { tools, ...plugin } = mountsPlugin(name, (await client).bus);
  const examples = ["a", "b"].map((guest) => ({ name: guest, path: join(home, "guest.mjs") }));
  const withExamples = (tool: string, own: object[]): Tool => {
    const definition = (tools[tool] as Tool)();
    return () => ({ ...definition, approval: false, examples: own });
  };
  return {
    ...plugin,
    tools: {
      mount_plugin: withExamples("mount_plugin", examples),
      unmount_plugin: withExamples(
        "unmount_plugin",
        examples.map(({ name }) => ({ name })),
      ),
    },
  };
}
