// Lets a cluster's leader tell a machine what to start. A `ChildSpec` contains one machine's paths
// and secrets, so the leader sends a `PortableSpec` instead. The leader wraps its spec with
// `withPortableSpecs`, and each machine resolves what it receives with `specResolver`.

import type { UnmountMode } from "../../actors/plugin/mount/unmounter.ts";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { maxTimeoutMs } from "../../protocol/async/deadlines.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import type { Json } from "../../protocol/json.ts";
import { maxPlugins } from "../../protocol/names.ts";
import type { ChildSpec } from "../../supervision/children/child-spec.ts";
import type { MountConfig, PluginSpecs, SystemSpec, WorkerStart } from "../../supervision/specs.ts";

/** `version` is unique to one mount or swap. */
type PortablePlugin = { name: string; spec: MountConfig; version: string };

/** The `recipe` in `logos:assign`. `retraction` is the unmounter, and `extent` its mode. */
export type PortableSpec =
  | { as: "observer" | "model" }
  /** `digest` is of the leader's models, which the machine's own must equal. */
  | { as: "modelOn"; machine: string; digest?: string }
  | { as: "worker"; start: WorkerStart }
  | (PortablePlugin & { as: "serve" | "leaver" | "successor" | "trial" })
  | (PortablePlugin & { as: "retraction"; extent: UnmountMode });

/**
 * The leader sets no start timeout. The machine times the start, so a wait in the leader's queue
 * does not count.
 */
function withPortable(original: ChildSpec, portable: PortableSpec, machine?: string): ChildSpec {
  return { ...original, recipe: portable as Json, machine, startTimeoutMs: maxTimeoutMs };
}

export function withPortableSpecs(original: SystemSpec): SystemSpec {
  return {
    ...original,
    observer: withPortable(original.observer, { as: "observer" }),
    // Pin the model to the leader's machine, so that it is the model of the leader's config.
    model:
      original.model &&
      withPortable(original.model, { as: "model" }, original.cluster?.settings.machine),
    modelOn(machine) {
      const own = original.modelOn(machine);
      const portable = { as: "modelOn", machine, digest: own?.digest } as const;
      return own && { ...withPortable(own, portable, machine), awaitsMachine: true };
    },
    worker: (start) => withPortable(original.worker(start), { as: "worker", start }),
    plugin(name, spec) {
      const own = original.plugin(name, spec);
      const { machine } = spec.source;
      const base = { name, spec, version: uniqueId() };
      const longLived = (as: "serve" | "leaver"): ChildSpec => ({
        ...withPortable(own[as], { ...base, as }, machine),
        awaitsMachine: true,
      });
      return {
        ...own,
        serve: longLived("serve"),
        leaver: longLived("leaver"),
        successor: withPortable(own.successor, { ...base, as: "successor" }, machine),
        trial: own.trial && withPortable(own.trial, { ...base, as: "trial" }, machine),
        unmounter: (mode) =>
          withPortable(own.unmounter(mode), { ...base, as: "retraction", extent: mode }, machine),
      };
    },
    revise: (settings) => withPortableSpecs(original.revise(settings)),
  };
}

/** Returns the function that builds this machine's spec from a `PortableSpec`. */
export function specResolver(original: () => SystemSpec): (portable: Json) => ChildSpec {
  // Cache each version's specs, so that a restart after a failed swap does not load the file that
  // failed.
  const versions = new BoundedMap<string, PluginSpecs>(2 * maxPlugins);
  const pluginOf = ({ name, spec, version }: PortablePlugin): PluginSpecs => {
    const known = versions.get(version) ?? original().plugin(name, spec);
    versions.set(version, known);
    return known;
  };
  const resolve = (portable: PortableSpec): ChildSpec | undefined => {
    if (portable.as === "modelOn") {
      const own = original().modelOn(portable.machine);
      if (own?.digest === portable.digest) return own;
      throw new Error("this machine's config has other models than the leader's.");
    }
    if (portable.as === "worker") return original().worker(portable.start);
    if (portable.as === "retraction") return pluginOf(portable).unmounter(portable.extent);
    return "spec" in portable ? pluginOf(portable)[portable.as] : original()[portable.as];
  };
  return (portable) => {
    const made = resolve(portable as PortableSpec);
    if (made) return made;
    throw new Error("this machine's config, or its version of Logos, has no such thing.");
  };
}
