// Turns a config's settings into the `SystemSpec` that a supervisor runs. The supervisor's and the
// leader's entry points call `systemSpecOf`. This is where a config key is handed to the process
// that uses it.

import { availableParallelism } from "node:os";
import type { ContextWindow } from "../../actors/harness/steps/model/compaction.ts";
import { chartFilesIn } from "../../actors/harness/team/named-agents.ts";
import type { ModelAddress } from "../../actors/traces/conventions.ts";
import { wantsTraces } from "../../actors/traces/settings.ts";
import { modelNodeOn, systemNodes } from "../../protocol/names.ts";
import type { SystemSpec } from "../../supervision/specs.ts";
import type { ModelSettings } from "../config/models.ts";
import { portablePath } from "../config/paths.ts";
import type { Settings } from "../config/schema.ts";
import { variablesIn, withoutSecrets } from "../config/variables.ts";
import { nodeChildSpec, nodeCommand, settingsDigest } from "./child.ts";
import {
  certificatesIn,
  expandAll,
  pick,
  proxyVariables,
  type SystemSettings,
} from "./environment.ts";
import { mountConfigOf, pluginSpecsOf } from "./plugin.ts";
import { specResolver } from "./portable.ts";

/** More workers than this would mostly wait for the one model node and the plugins. */
const maxDefaultWorkers = 4;

export function systemSpecOf(settings: Settings, home: string, env: NodeJS.ProcessEnv): SystemSpec {
  const { folder, agent, limits, supervision, sessionsPerProcess, drill, cluster } = settings;
  const { callTimeoutMs, drainMs, runningSessions, callDeaths } = limits;
  const { hungMs, spares, groups } = supervision;
  const { router, supervisor } = systemNodes;
  const system: SystemSettings = { ...settings, home, env };
  const models = modelsOf(settings);
  const windowsOf = (name: string | undefined): ContextWindow[] => {
    if (name === undefined) return [];
    const { contextTokens, maxOutputTokens, fallback } = models[name] as ContextWindow &
      ModelSettings;
    return [{ contextTokens, maxOutputTokens }, ...windowsOf(fallback)];
  };
  const windows = Object.fromEntries(Object.keys(models).map((name) => [name, windowsOf(name)]));
  const configured = Object.entries(settings.plugins).map(([name, plugin]) => {
    const spec = mountConfigOf(plugin, folder);
    return [name, { ...spec, digest: settingsDigest(spec) }] as const;
  });
  const leaderSettings = [
    configured.map(([name, { digest }]) => [name, digest]),
    settings.approval,
    limits,
    ...[settings.retention, settings.schedules, settings.notifications].filter(
      (each) => each !== undefined,
    ),
  ];
  const hasCharts = chartFilesIn(settings).length > 0;
  const hasModel = Object.keys(models).length > 0;
  const digest = settingsDigest(settings);

  const spec: SystemSpec = {
    cluster: cluster && {
      settings: cluster,
      synced: settings.durability === "synced",
      digest: settingsDigest(leaderSettings),
      leader: () =>
        nodeChildSpec(system, supervisor, "supervisor", () => ({ kind: "leader", settings })),
      resolveSpec: specResolver(() => spec),
    },
    router: (input) =>
      nodeChildSpec(system, router, "router", () => ({ kind: "router", ...input() })),
    observer: observerSpec(system, models),
    model: hasModel ? modelSpec(system, models, systemNodes.model) : undefined,
    modelOn: (machine) => (hasModel ? modelSpec(system, models, modelNodeOn(machine)) : undefined),
    worker: (start) =>
      nodeChildSpec(
        system,
        start.id,
        "worker",
        () => ({
          kind: "worker",
          ...start,
          settings: digest,
          system: settings.system,
          agent,
          limits,
          windows,
          toolSearch: settings.toolSearch,
          agents: settings.agents,
          approvals: settings.approvals,
          unknownOutcomes: settings.unknownOutcomes,
        }),
        () => (hasCharts ? certificatesIn(env) : {}),
      ),
    sessionsPerProcess,
    workers: supervision.workers ?? Math.min(availableParallelism(), maxDefaultWorkers),
    spare: nodeCommand(system, certificatesIn(env)),
    spares,
    watchdogLimits: { hungMs },
    plugin: (name, spec) => pluginSpecsOf(system, name, spec),
    configured: new Map(configured),
    approval: new Map([
      ...Object.entries(settings.approval),
      ...(drill?.outward === false ? [["effect:outward", true] as const] : []),
    ]),
    groups,
    withoutSecrets,
    drainMs,
    runningSessions,
    ownerTurns: limits.ownerTurns,
    callDeaths,
    // A drill judges a system by its whole record, and by the turns that it has played itself.
    retention: drill ? undefined : settings.retention,
    schedules: new Map(Object.entries(drill ? {} : (settings.schedules ?? {}))),
    settings: {
      digest,
      folder,
      callTimeoutMs,
      ownAgent: hasCharts,
      agents: Object.entries(settings.agents ?? {}).map(([name, { description }]) => ({
        name,
        description,
      })),
      models: Object.keys(settings.models),
    },
    async checkPlugin(plugin, pin) {
      // Load the schema only now, because zod would slow every start of the supervisor.
      const { checkPluginEntry } = await import("../config/schema.ts");
      return mountConfigOf(
        checkPluginEntry(plugin, settings, cluster && { leader: cluster.machine, pin }),
        folder,
      );
    },
    // A running machine stays in the cluster that it joined.
    revise: (revised) => systemSpecOf({ ...(revised as unknown as Settings), cluster }, home, env),
  };
  return spec;
}

/** Returns the models by name, with the config's `model` under "". */
function modelsOf({ model, models }: Settings): Record<string, ModelSettings> {
  const defaultModel = typeof model === "string" ? models[model] : model;
  return { ...(defaultModel && { "": defaultModel }), ...models };
}

/** Only the observer exports traces and notifications, so only it gets their variables, which hold secrets. */
function observerSpec(
  system: SystemSettings,
  models: Record<string, ModelSettings>,
): SystemSpec["observer"] {
  const { observer: name } = systemNodes;
  const { notifications } = system;
  const traced = (): boolean => wantsTraces(variablesIn(system, system.env));
  const addresses = () =>
    Object.fromEntries(Object.entries(models).map(([key, model]) => [key, addressOf(model)]));
  const spec = nodeChildSpec(
    system,
    name,
    "observer",
    (incarnation) => ({
      kind: "observer",
      name,
      replacement: incarnation > 0,
      missed: incarnation > 0 || !!system.cluster,
      traces: traced() ? { models: addresses() } : undefined,
      notifications,
    }),
    () => {
      const isTraced = traced();
      if (!isTraced && !notifications) return {};
      const isOwn = (each: string): boolean =>
        each === notifications?.secretEnv || (isTraced && each.startsWith("OTEL_"));
      return {
        ...certificatesIn(system.env),
        ...(notifications && proxyVariables(system)),
        ...pick(variablesIn(system, system.env), isOwn),
      };
    },
  );
  return notifications ? { ...spec, digest: settingsDigest(notifications) } : spec;
}

function addressOf(settings: ModelSettings): ModelAddress {
  if (!("baseUrl" in settings)) return { provider: settings.provider };
  const { provider, model, baseUrl } = settings;
  const { protocol, hostname: host, port } = new URL(baseUrl);
  return { provider, model, host, port: Number(port) || (protocol === "https:" ? 443 : 80) };
}

function modelSpec(
  system: SystemSettings,
  models: Record<string, ModelSettings>,
  id: string,
): SystemSpec["model"] {
  const all = Object.values(models);
  const keyNames = all.map((model) => ("apiKeyEnv" in model ? model.apiKeyEnv : undefined));
  const spec = nodeChildSpec(
    system,
    id,
    "model",
    (epoch) => ({ kind: "model", id, models, epoch }),
    () => ({
      ...certificatesIn(system.env),
      ...proxyVariables(system),
      ...pick(variablesIn(system, system.env), (name) => keyNames.includes(name)),
      ...expandAll(Object.assign({}, ...all.map((model) => "env" in model && model.env)), system),
    }),
  );
  const portable = Object.entries(models).map(([name, each]) => [
    name,
    portableModel(each, system),
  ]);
  return { ...spec, digest: settingsDigest(portable) };
}

/** Makes a model's file relative to the project, so that machines with equal configs get one digest. */
function portableModel(model: ModelSettings, { folder }: SystemSettings): ModelSettings {
  if (model.provider === "module") return { ...model, path: portablePath(model.path, folder) };
  if (model.provider !== "scripted" || typeof model.script !== "string") return model;
  return { ...model, script: portablePath(model.script, folder) };
}
