import type { ContextWindow } from "../../actors/harness/steps/compaction.ts";
import type { ModelAddress } from "../../actors/traces/conventions.ts";
import { wantsTraces } from "../../actors/traces/settings.ts";
import { sessionAddress, systemNodes } from "../../protocol/names.ts";
import type { SystemSpec } from "../../supervision/specs.ts";
import type { ModelSettings } from "../config/models.ts";
import type { Settings } from "../config/schema.ts";
import { variablesIn, withoutSecrets } from "../config/variables.ts";
import {
  certificatesIn,
  expandAll,
  nodeChildSpec,
  nodeCommand,
  pick,
  proxyVariables,
  type SystemSettings,
  settingsDigest,
} from "./child.ts";
import { mountConfigOf, pluginSpecsOf } from "./plugin.ts";
import { specResolver } from "./portable.ts";

export function systemSpecOf(settings: Settings, home: string, env: NodeJS.ProcessEnv): SystemSpec {
  const { folder, agent, system, limits, supervision, sessionsPerProcess, drill, cluster } =
    settings;
  const { callTimeoutMs, drainMs, runningSessions, callDeaths } = limits;
  const { hungMs, spares, groups } = supervision;
  const { router, supervisor } = systemNodes;
  const site: SystemSettings = { ...settings, home, env };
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
  const decided = [
    configured.map(([name, { digest }]) => [name, digest]),
    settings.approval,
    limits,
  ];
  const plan: SystemSpec = {
    cluster: cluster && {
      settings: cluster,
      synced: settings.durability === "synced",
      digest: settingsDigest(decided),
      leader: () =>
        nodeChildSpec(site, supervisor, "supervisor", () => ({ kind: "leader", settings })),
      resolveSpec: specResolver(() => plan),
    },
    router: (input) =>
      nodeChildSpec(site, router, "router", () => ({ kind: "router", ...input() })),
    observer: planObserver(site, models),
    model: Object.keys(models).length > 0 ? planModel(site, models) : undefined,
    harness: (session, resumes) => ({
      ...nodeChildSpec(
        site,
        sessionAddress(session),
        "harness",
        (life) => ({
          kind: "harness",
          session,
          system,
          agent,
          limits,
          windows,
          replacement: resumes || life > 0,
        }),
        () => (agent ? certificatesIn(env) : {}),
      ),
      pack: sessionsPerProcess,
    }),
    spare: nodeCommand(site, certificatesIn(env)),
    spares,
    watchdogLimits: { hungMs },
    plugin: (name, spec) => pluginSpecsOf(site, name, spec),
    configured: new Map(configured),
    approval: new Map([
      ...Object.entries(settings.approval),
      ...(drill?.outward === false ? [["effect:outward", true] as const] : []),
    ]),
    groups,
    withoutSecrets,
    drainMs,
    runningSessions,
    callDeaths,
    settings: {
      digest: settingsDigest(settings),
      folder,
      callTimeoutMs,
      ownAgent: agent !== undefined,
    },
    async checkPlugin(plugin, pin) {
      // Not loaded before, because zod would slow every start of the supervisor.
      const { checkPluginEntry } = await import("../config/schema.ts");
      return mountConfigOf(
        checkPluginEntry(plugin, settings, cluster && { leader: cluster.machine, pin }),
        folder,
      );
    },
    // A running machine stays in the cluster that it joined.
    revise: (revised) => systemSpecOf({ ...(revised as unknown as Settings), cluster }, home, env),
  };
  return plan;
}

/** By name, with the config's `model` under "". */
function modelsOf({ model, models }: Settings): Record<string, ModelSettings> {
  const usual = typeof model === "string" ? models[model] : model;
  return { ...(usual && { "": usual }), ...models };
}

/** It alone exports traces, so it alone is given the variables, whose headers hold secrets. */
function planObserver(
  site: SystemSettings,
  models: Record<string, ModelSettings>,
): SystemSpec["observer"] {
  const { observer: name } = systemNodes;
  const traced = (): boolean => wantsTraces(variablesIn(site, site.env));
  const addresses = () =>
    Object.fromEntries(Object.entries(models).map(([key, model]) => [key, addressOf(model)]));
  return nodeChildSpec(
    site,
    name,
    "observer",
    (life) => ({
      kind: "observer",
      name,
      replacement: life > 0,
      traces: traced() ? { models: addresses(), missed: life > 0 || !!site.cluster } : undefined,
    }),
    () => {
      if (!traced()) return {};
      const own = pick(variablesIn(site, site.env), (each) => each.startsWith("OTEL_"));
      return { ...certificatesIn(site.env), ...own };
    },
  );
}

function addressOf(settings: ModelSettings): ModelAddress {
  if (!("baseUrl" in settings)) return { provider: settings.provider };
  const { provider, model, baseUrl } = settings;
  const { protocol, hostname: host, port } = new URL(baseUrl);
  return { provider, model, host, port: Number(port) || (protocol === "https:" ? 443 : 80) };
}

function planModel(
  site: SystemSettings,
  models: Record<string, ModelSettings>,
): SystemSpec["model"] {
  const all = Object.values(models);
  const keyNames = all.map((model) => ("apiKeyEnv" in model ? model.apiKeyEnv : undefined));
  const plan = nodeChildSpec(
    site,
    systemNodes.model,
    "model",
    (epoch) => ({ kind: "model", models, epoch }),
    () => ({
      ...certificatesIn(site.env),
      ...proxyVariables(site),
      ...pick(variablesIn(site, site.env), (name) => keyNames.includes(name)),
      ...expandAll(Object.assign({}, ...all.map((model) => "env" in model && model.env)), site),
    }),
  );
  return { ...plan, digest: settingsDigest(models) };
}
