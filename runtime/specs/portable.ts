// A plan holds this machine's paths and secrets, so a cluster's leader sends a recipe in its place.
import type { UnmountMode } from "../../actors/plugin/mount/unmount-worker.ts";
import { maxTimeoutMs } from "../../protocol/async/deadlines.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import type { Json } from "../../protocol/json.ts";
import { maxPlugins } from "../../protocol/names.ts";
import type { ChildSpec } from "../../supervision/children/machine.ts";
import type { MountConfig, PluginSpecs, SystemSpec } from "../../supervision/specs.ts";

/** `version` is unique to one mount or swap. */
type PluginRecipe = { name: string; spec: MountConfig; version: string };

export type Recipe =
  | { as: "observer" | "model" }
  | { as: "harness"; session: string; resumes: boolean }
  | (PluginRecipe & { as: "serve" | "leaver" | "successor" | "trial" })
  | (PluginRecipe & { as: "retraction"; extent: UnmountMode });

/** The machine that runs it times its start, which a wait in the leader's queue is no part of. */
function sent(plan: ChildSpec, recipe: Recipe, machine?: string): ChildSpec {
  return { ...plan, recipe: recipe as Json, machine, startTimeoutMs: maxTimeoutMs };
}

export function withPortableSpecs(plan: SystemSpec): SystemSpec {
  return {
    ...plan,
    observer: sent(plan.observer, { as: "observer" }),
    // On the leader's machine, so that it is the model of the config that the leader follows.
    model: plan.model && sent(plan.model, { as: "model" }, plan.cluster?.settings.machine),
    harness: (session, resumes) =>
      sent(plan.harness(session, resumes), { as: "harness", session, resumes }),
    plugin(name, spec) {
      const own = plan.plugin(name, spec);
      const { machine } = spec.source;
      const base = { name, spec, version: uniqueId() };
      const lasting = (as: "serve" | "leaver"): ChildSpec => ({
        ...sent(own[as], { ...base, as }, machine),
        awaitsMachine: true,
      });
      return {
        ...own,
        serve: lasting("serve"),
        leaver: lasting("leaver"),
        successor: sent(own.successor, { ...base, as: "successor" }, machine),
        trial: own.trial && sent(own.trial, { ...base, as: "trial" }, machine),
        unmountWorker: (extent) =>
          sent(own.unmountWorker(extent), { ...base, as: "retraction", extent }, machine),
      };
    },
    revise: (settings) => withPortableSpecs(plan.revise(settings)),
  };
}

/** Gives the function that makes this machine's plan from a recipe. */
export function specResolver(plan: () => SystemSpec): (recipe: Json) => ChildSpec {
  // Kept, so that a restart after a failed swap does not load the file that failed.
  const versions = new Map<string, PluginSpecs>();
  const pluginOf = ({ name, spec, version }: PluginRecipe): PluginSpecs => {
    const known = versions.get(version) ?? plan().plugin(name, spec);
    versions.delete(version);
    versions.set(version, known);
    const [oldest = ""] = versions.keys();
    if (versions.size > 2 * maxPlugins) versions.delete(oldest);
    return known;
  };
  const cook = (recipe: Recipe): ChildSpec | undefined => {
    if (recipe.as === "harness") return plan().harness(recipe.session, recipe.resumes);
    if (recipe.as === "retraction") return pluginOf(recipe).unmountWorker(recipe.extent);
    return "spec" in recipe ? pluginOf(recipe)[recipe.as] : plan()[recipe.as];
  };
  return (recipe) => {
    const made = cook(recipe as Recipe);
    if (made) return made;
    throw new Error("this machine's config, or its version of Logos, has no such thing.");
  };
}
