// Loads the code of a plugin task for `load-service.ts`: a user's module, a built-in plugin or an
// MCP bridge. An unmounter loads the same code, in order to reverse the plugin's mount.
import type { ServerSpec } from "../../actors/mcp/link.ts";
import type { FailpointHook } from "../../actors/node/failpoints.ts";
import type { Open } from "../../actors/node/lifecycle.ts";
import { type CompiledPlugin, compilePlugin } from "../../actors/plugin/compile.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import type { McpOptions } from "../../store/system/assembly-state.ts";
import { stopHelpers } from "../../supervision/os/process-group.ts";
import type { PluginCode, PluginTask } from "../specs/task-spec.ts";

export async function loadPlugin(
  task: PluginTask & { home: string; onFailpoint: FailpointHook },
  bus: Bus,
  transcript: Transcript,
): Promise<Open> {
  const load = (): Promise<unknown> => exportOf(task, task.home, { bus, transcript });
  if (task.kind === "retraction") {
    const { openUnmounter } = await import("../../actors/plugin/mount/unmounter.ts");
    return () => openUnmounter(task, load, bus, transcript);
  }
  const { assertCanReplace, offerOf, openPlugin } = await import("../../actors/plugin/service.ts");
  const plugin = task.server
    ? await bridgeTo(task, task.server)
    : await compilePlugin(await load());
  if (task.role === "successor") await assertCanReplace(task.name, plugin, bus);
  // An unhandled rejection has broken no call, whereas a crash would cut off every running one.
  process.on("unhandledRejection", (reason) => console.error("Unhandled rejection:", reason));
  const options = { ...task, leaving: task.role === "leaver" };
  const open = async (): ReturnType<Open> => {
    const { name, role, onFailpoint } = task;
    if (role === "successor")
      await onFailpoint?.({ point: "during-swap", call: `${name} ${process.pid}`, plugin: name });
    return openPlugin(options, plugin, bus, transcript);
  };
  return Object.assign(open, { offer: offerOf(plugin) });
}

async function bridgeTo({ name, source }: PluginCode, server: ServerSpec): Promise<CompiledPlugin> {
  const { openBridge } = await import("../../actors/mcp/bridge.ts");
  return openBridge(name, (source as { mcp: McpOptions }).mcp, server, stopHelpers);
}

async function exportOf(
  { name, source, text, resultChars = Infinity }: PluginCode,
  home: string,
  { bus, transcript }: { bus: Bus; transcript: Transcript },
): Promise<unknown> {
  if ("path" in source)
    return (await import("./load-module.ts")).loadModule(source.path, home, { text });
  if ("command" in source || "mcp" in source) {
    throw new LogosError("bad_config", "It is now a program, which cannot undo what a module did.");
  }
  if (source.builtin === "memory")
    return (await import("../../actors/builtin/memory.ts")).memoryPlugin;
  if (source.builtin === "reminders")
    return (await import("../../actors/builtin/reminders.ts")).remindersPlugin(
      source,
      bus,
      transcript,
    );
  if (source.builtin === "files") {
    return (await import("../../actors/builtin/files.ts")).filesPlugin(source.root, home);
  }
  if (source.builtin === "skills") {
    const { skillsPlugin } = await import("../../actors/builtin/skills/plugin.ts");
    return skillsPlugin({ ...source, home, resultChars }, console.error);
  }
  return (await import("../../actors/builtin/mounts.ts")).mountsPlugin(name, bus);
}
