import type { Window } from "../../actors/harness/steps/compaction.ts";
import type { ModelAddress } from "../../actors/traces/conventions.ts";
import { wantsTraces } from "../../actors/traces/settings.ts";
import { sessionAddress, systemNodes } from "../../protocol/names.ts";
import type { SystemPlan } from "../../supervision/specs.ts";
import type { ModelSettings } from "../config/models.ts";
import type { Settings } from "../config/schema.ts";
import { variablesIn, withoutSecrets } from "../config/variables.ts";
import {
  certificatesIn,
  digestOf,
  expandAll,
  nodeCommand,
  nodePlan,
  pick,
  proxiesAt,
  type Site,
} from "./child.ts";
import { planPlugin, specOf } from "./plugin.ts";
import { cookFor } from "./portable.ts";

export function planSystem(settings: Settings, home: string, env: NodeJS.ProcessEnv): SystemPlan {
  const { folder, agent, system, limits, supervision, sessionsPerProcess, drill, cluster } =
    settings;
  const { callTimeoutMs, drainMs, runningSessions, callDeaths } = limits;
  const { hungMs, spares, groups } = supervision;
  const { router, supervisor } = systemNodes;
  const site: Site = { ...settings, home, env };
  const models = modelsOf(settings);
  const windowsOf = (name: string | undefined): Window[] => {
    if (name === undefined) return [];
    const { contextTokens, maxOutputTokens, fallback } = models[name] as Window & ModelSettings;
    return [{ contextTokens, maxOutputTokens }, ...windowsOf(fallback)];
  };
  const windows = Object.fromEntries(Object.keys(models).map((name) => [name, windowsOf(name)]));
  const configured = Object.entries(settings.plugins).map(([name, plugin]) => {
    const spec = specOf(plugin, folder);
    return [name, { ...spec, digest: digestOf(spec) }] as const;
  });
  const decided = [
    configured.map(([name, { digest }]) => [name, digest]),
    settings.approval,
    limits,
  ];
  const plan: SystemPlan = {
    cluster: cluster && {
      settings: cluster,
      synced: settings.durability === "synced",
      digest: digestOf(decided),
      leader: () => nodePlan(site, supervisor, "supervisor", () => ({ kind: "leader", settings })),
      planFrom: cookFor(() => plan),
    },
    router: (input) => nodePlan(site, router, "router", () => ({ kind: "router", ...input() })),
    observer: planObserver(site, models),
    model: Object.keys(models).length > 0 ? planModel(site, models) : undefined,
    harness: (session, resumes) => ({
      ...nodePlan(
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
    bounds: { hungMs },
    plugin: (name, spec) => planPlugin(site, name, spec),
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
    settings: { digest: digestOf(settings), folder, callTimeoutMs, ownAgent: agent !== undefined },
    async check(plugin, pin) {
      // Not loaded before, because zod would slow every start of the supervisor.
      const { checkPluginEntry } = await import("../config/schema.ts");
      return specOf(
        checkPluginEntry(plugin, settings, cluster && { leader: cluster.machine, pin }),
        folder,
      );
    },
    // A running machine stays in the cluster that it joined.
    revise: (revised) => planSystem({ ...(revised as unknown as Settings), cluster }, home, env),
  };
  return plan;
}

/** By name, with the config's `model` under "". */
function modelsOf({ model, models }: Settings): Record<string, ModelSettings> {
  const usual = typeof model === "string" ? models[model] : model;
  return { ...(usual && { "": usual }), ...models };
}

/** It alone exports traces, so it alone is given the variables, whose headers hold secrets. */
function planObserver(site: Site, models: Record<string, ModelSettings>): SystemPlan["observer"] {
  const { observer: name } = systemNodes;
  const traced = (): boolean => wantsTraces(variablesIn(site, site.env));
  const addresses = () =>
    Object.fromEntries(Object.entries(models).map(([key, model]) => [key, addressOf(model)]));
  return nodePlan(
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

function planModel(site: Site, models: Record<string, ModelSettings>): SystemPlan["model"] {
  const all = Object.values(models);
  const keyNames = all.map((model) => ("apiKeyEnv" in model ? model.apiKeyEnv : undefined));
  const plan = nodePlan(
    site,
    systemNodes.model,
    "model",
    (epoch) => ({ kind: "model", models, epoch }),
    () => ({
      ...certificatesIn(site.env),
      ...proxiesAt(site),
      ...pick(variablesIn(site, site.env), (name) => keyNames.includes(name)),
      ...expandAll(Object.assign({}, ...all.map((model) => "env" in model && model.env)), site),
    }),
  );
  return { ...plan, digest: digestOf(models) };
}
