import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { checkPluginName, systemCalls } from "../../../protocol/names.ts";
import { describeCycle } from "../../../protocol/routing/needs.ts";
import { parseExactJson } from "../../../protocol/text/json-text.ts";
import type { AssemblyArgs } from "../../../supervision/control-service.ts";
import type { ProcessRow } from "../../../supervision/status/process-row.ts";
import { machineAwaitedBy } from "../../../supervision/status/process-row.ts";
import { pluginStatusOf } from "../../api/facade.ts";
import type { PluginStatus } from "../../api/types.ts";
import { oneLine, printErr, printJson } from "../output.ts";
import type { CommonOptions } from "../project.ts";
import { withClient } from "../with-client.ts";

export async function mount(
  name: string,
  file: string | undefined,
  options: CommonOptions & { parent?: string },
): Promise<void> {
  const args = { name, plugin: pluginOf(file), parent: options.parent };
  show(`Mounted "${name}".`, await change(systemCalls.mount, args, options), options);
}

export async function swap(
  name: string,
  file: string | undefined,
  options: CommonOptions,
): Promise<void> {
  const args = { name, plugin: pluginOf(file) };
  show(`Swapped "${name}".`, await change(systemCalls.swap, args, options), options);
}

export async function unmount(
  name: string,
  options: CommonOptions & { force?: boolean },
): Promise<void> {
  const args = { name, force: options.force };
  const result = await change<{ left: string[] }>(systemCalls.unmount, args, options);
  if (options.json) printJson(result);
  for (const left of result.left) printErr(`warning: Not reversed in ${left}`);
  printErr(`Unmounted "${name}".`);
}

function change<Result>(call: string, args: AssemblyArgs, options: CommonOptions): Promise<Result> {
  checkPluginName(args.name);
  return withClient({ ...options, changesAssembly: true }, "run", (client) =>
    client.assemble(call, args),
  );
}

export function pluginOf(file: string | undefined): AssemblyArgs["plugin"] {
  if (!file?.trimStart().startsWith("{")) return file;
  try {
    return parseExactJson(file, "The plugin") as AssemblyArgs["plugin"];
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    throw new LogosError("bad_usage", `The plugin is not JSON: ${messageOf(error)}.`);
  }
}

function show(
  done: string,
  status: PluginStatus & Pick<ProcessRow, "machine">,
  { json }: CommonOptions,
): void {
  const { provides, waitingFor, cycle, machine } = status;
  if (json) printJson(pluginStatusOf(status));
  const absent = machineAwaitedBy(status);
  if (absent) {
    printErr(`${done} It waits for machine ${absent}, which is not up.`);
    return;
  }
  const runs = machine ? `runs on "${machine}", and ` : "";
  printErr(`${done} It ${runs}offers ${oneLine(provides.join(", "), 200) || "no tools"}.`);
  if (waitingFor.length > 0)
    printErr(`It waits for a plugin that offers ${waitingFor.join(", ")}.`);
  if (cycle) printErr(describeCycle(cycle));
}
