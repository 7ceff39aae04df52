import type { Open } from "../../actors/lifecycle.ts";
import { compilePlugin } from "../../actors/plugin/compile.ts";
import type { Bus } from "../../protocol/bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Transcript } from "../../store/transcript.ts";
import type { PluginCode, PluginTask } from "../plugin-plan.ts";

export async function loadPlugin(
  task: PluginTask & { home: string; held: boolean },
  bus: Bus,
  transcript: Transcript,
): Promise<Open> {
  const load = (): Promise<unknown> => exportOf(task, task.home, bus);
  if (task.kind === "retraction") {
    const { openRetraction } = await import("../../actors/plugin/retraction.ts");
    return () => openRetraction(task, load, bus, transcript);
  }
  const { expectFitToSucceed, openPlugin } = await import("../../actors/plugin/service.ts");
  const plugin = await compilePlugin(await load());
  if (task.held) await expectFitToSucceed(task.name, plugin, bus);
  return () => openPlugin(task, plugin, bus, transcript);
}

async function exportOf(
  { name, source, text }: PluginCode,
  home: string,
  bus: Bus,
): Promise<unknown> {
  if ("path" in source)
    return (await import("./load-module.ts")).loadModule(source.path, home, text);
  if ("command" in source) {
    throw new LogosError("bad_config", "It is now a program, which cannot undo what a module did.");
  }
  if (source.builtin === "files") {
    return (await import("../../actors/builtin/files.ts")).filesPlugin(source.root, home);
  }
  return (await import("../../actors/builtin/mounts.ts")).mountsPlugin(name, bus);
}
