import { createHash } from "node:crypto";
import { sessionAddress, systemNodes } from "../protocol/names.ts";
import type { SystemPlan } from "../supervision/plan.ts";
import { certificatesIn, nodePlan, pick, type Site } from "./child-plan.ts";
import type { Settings } from "./config.ts";
import { planPlugin, specOf } from "./plugin-plan.ts";

/** Tells whether some settings are the ones that a running system, or an earlier one, was given. */
export function digestOf(settings: object): string {
  return createHash("sha256").update(JSON.stringify(settings)).digest("hex");
}

export function planSystem(settings: Settings, home: string, env: NodeJS.ProcessEnv): SystemPlan {
  const { folder, durability, model, system, limits } = settings;
  const { router, observer } = systemNodes;
  const site: Site = { home, folder, durability, env };
  const configured = Object.entries(settings.plugins).map(([name, plugin]) => {
    const spec = specOf(plugin, folder);
    return [name, { ...spec, digest: digestOf(spec) }] as const;
  });
  return {
    router: (input) => nodePlan(site, router, "router", () => ({ kind: "router", ...input() })),
    observer: nodePlan(site, observer, "observer", (restarts) => ({
      kind: "observer",
      name: observer,
      replacement: restarts > 0,
    })),
    model: model && planModel(site, model),
    harness: (session) =>
      nodePlan(site, sessionAddress(session), "harness", (restarts) => ({
        kind: "harness",
        session,
        system,
        limits,
        replacement: restarts > 0,
        killAt: restarts === 0 ? env.LOGOS_KILL_AT : undefined,
      })),
    plugin: (name, spec) => planPlugin(site, name, spec),
    configured: new Map(configured),
    approval: new Map(Object.entries(settings.approval)),
    drainMs: limits.drainMs,
    settings: { digest: digestOf(settings), callTimeoutMs: limits.callTimeoutMs },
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
  return { plan, digest: digestOf(model) };
}
