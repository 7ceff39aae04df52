import { sessionAddress, systemNodes } from "../protocol/names.ts";
import type { SystemPlan } from "../supervision/plan.ts";
import { certificatesIn, digestOf, nodeCommand, nodePlan, pick, type Site } from "./child-plan.ts";
import type { Settings } from "./config.ts";
import { planPlugin, specOf } from "./plugin-plan.ts";

export function planSystem(settings: Settings, home: string, env: NodeJS.ProcessEnv): SystemPlan {
  const { folder, model, system, limits, supervision, sessionsPerProcess, drill } = settings;
  const { callTimeoutMs, drainMs, runningSessions, callDeaths } = limits;
  const { hungMs, spares, groups } = supervision;
  const { router, observer } = systemNodes;
  const site: Site = { ...settings, home, env };
  const configured = Object.entries(settings.plugins).map(([name, plugin]) => {
    const spec = specOf(plugin, folder);
    return [name, { ...spec, digest: digestOf(spec) }] as const;
  });
  return {
    router: (input) => nodePlan(site, router, "router", () => ({ kind: "router", ...input() })),
    observer: nodePlan(site, observer, "observer", (life) => ({
      kind: "observer",
      name: observer,
      replacement: life > 0,
    })),
    model: model && planModel(site, model),
    harness: (session, resumes) => ({
      ...nodePlan(site, sessionAddress(session), "harness", (life) => ({
        kind: "harness",
        session,
        system,
        limits,
        replacement: resumes || life > 0,
      })),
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
    drainMs,
    runningSessions,
    callDeaths,
    settings: { digest: digestOf(settings), callTimeoutMs },
    async check(plugin) {
      // Not loaded before, because zod would slow every start of the supervisor.
      const { checkPlugin } = await import("./config.ts");
      return specOf(checkPlugin(plugin, folder), folder);
    },
    revise: (revised) => planSystem(revised as Settings, home, env),
  };
}

function planModel(site: Site, model: NonNullable<Settings["model"]>): SystemPlan["model"] {
  const keyName = "apiKeyEnv" in model ? model.apiKeyEnv : undefined;
  const plan = nodePlan(
    site,
    systemNodes.model,
    "model",
    (epoch) => ({ kind: "model", model, epoch }),
    () => ({ ...certificatesIn(site.env), ...pick(site.env, (name) => name === keyName) }),
  );
  return { ...plan, digest: digestOf(model) };
}
