import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { isMachine } from "../../../actors/chart/compile.ts";
import { outlineOf } from "../../../actors/chart/outline.ts";
import type { AgentSettings } from "../../../actors/harness/team/named-agents.ts";
import { Agents } from "../../../actors/worker/agents.ts";
import { LogosError } from "../../../protocol/errors.ts";
import { isObject } from "../../../protocol/json.ts";
import { sessionAt, streamNamePattern, systemNodes } from "../../../protocol/names.ts";
import type { Outline } from "../../../store/chart/outline.ts";
import { loadSession } from "../../../store/session/load.ts";
import { assertSessionExists } from "../../../store/session/tree.ts";
import { sessionStream } from "../../../store/stream/transcript.ts";
import { AssemblyState } from "../../../store/system/assembly-state.ts";
import { readConfig } from "../../config/file.ts";
import { loadModule } from "../../entry/load-module.ts";
import { builtInCharts, outlineOfSession } from "../../render/built-in-charts.ts";
import { mermaidOf } from "../../render/mermaid.ts";
import { mountConfigOf } from "../../specs/plugin.ts";
import { print, printErr, printJson } from "../output.ts";
import { type CommonOptions, transcriptOf } from "../project.ts";
import { exitDespiteUserCode, withStdoutAside } from "../user-code.ts";

const builtIn = new Map<string, Outline>([
  ...Object.entries(builtInCharts),
  [systemNodes.model, builtInCharts.node],
  [systemNodes.observer, builtInCharts.node],
]);

export async function chart(name: string, options: CommonOptions): Promise<void> {
  const [machine] = await find(name, options);
  const mermaid = machine ? mermaidOf(machine) : "";
  if (options.json) printJson({ mermaid });
  else print(mermaid);
  exitDespiteUserCode();
}

/** A user's plugin takes precedence over a built-in chart of the same name. */
async function find(name: string, options: CommonOptions): Promise<Outline> {
  const transcript = await transcriptOf(options);
  const ofSession = async (id: string): Promise<Outline> => {
    await assertSessionExists(transcript, id);
    return outlineOfSession(await loadSession(transcript, id));
  };
  const session = sessionAt(name);
  if (session !== undefined) return ofSession(session);
  if (/\.[cm]?[jt]s$/.test(name) && existsSync(name)) return ofModule(resolve(name));

  const config = resolve(options.config);
  const settings = existsSync(config) || name === "agent" ? readConfig(config) : undefined;
  const configured = Object.entries(settings?.plugins ?? {}).find(([key]) => key === name)?.[1];
  const source =
    (await new AssemblyState().replay(transcript)).mounts.get(name)?.source ??
    (configured && mountConfigOf(configured, dirname(config)).source);
  if (source)
    return "path" in source ? ofModule(resolve(dirname(config), source.path)) : lifecycle();
  if (settings && Object.hasOwn(settings.agents ?? {}, name)) return ofAgent(settings, name);
  if (settings && name === "agent") return ofAgent(settings, undefined);
  const known = builtIn.get(name);
  if (known) return known;
  if (streamNamePattern.test(name) && (await transcript.has(sessionStream(name))))
    return ofSession(name);
  const choices = `agent, one of "agents", a plugin, a session, a file, or one of ${[...builtIn.keys()].join(", ")}`;
  const shown = JSON.stringify(name.slice(0, 80));
  throw new LogosError("bad_usage", `There is no chart ${shown}. Name ${choices}.`);
}

async function ofAgent(settings: AgentSettings, name: string | undefined): Promise<Outline> {
  if (!settings.agents && settings.agent) return ofModule(settings.agent);
  const { outline } = await new Agents(settings, { load, hasChanged: () => false }).named(name);
  return outline ?? builtInCharts.loop;
}

function load(file: string): Promise<unknown> {
  const cache = mkdtempSync(join(tmpdir(), "logos-chart-"));
  return withStdoutAside(() => loadModule(file, cache)).finally(() =>
    rmSync(cache, { recursive: true, force: true }),
  );
}

async function ofModule(file: string): Promise<Outline> {
  const exported = await load(file);
  const machine = [exported, isObject(exported) && exported.machine].find(isMachine);
  if (machine) return outlineOf(machine);
  if (isObject(exported) && "tools" in exported) return lifecycle();
  const wanted = "an agent, a plugin or a machine";
  throw new LogosError("bad_usage", `The default export of ${file} is not ${wanted}.`);
}

function lifecycle(): Outline {
  printErr("It has no machine of its own. This is the lifecycle of every plugin.");
  return builtInCharts.node;
}
