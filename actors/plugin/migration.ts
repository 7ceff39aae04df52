import { LogosError, messageOf } from "../../protocol/errors.ts";
import { toJson } from "../../protocol/json.ts";
import { diff } from "../../store/patch.ts";
import type { PluginBody, StateChange } from "../../store/plugin-entries.ts";
import type { Host } from "./context.ts";

/** The entries that bring the stored state to the plugin's version. Nothing is committed. */
export async function migration({ plugin, journal: { fold } }: Host): Promise<PluginBody[]> {
  const { version, migrate } = plugin;
  if (version === fold.version) return [];
  if (version < fold.version && fold.states.size > 0) {
    throw new LogosError(
      "mount_failed",
      `Its version is ${version}, and its state is from version ${fold.version}. ` +
        'To go back, give it a higher "version" and a "migrate".',
    );
  }
  if (!migrate && fold.states.size > 0) {
    const advice = "If its shape has not changed, add `migrate: (state) => state`.";
    const why = `Its state is from version ${fold.version}, and it has no "migrate".`;
    throw new LogosError("mount_failed", `${why} ${advice}`);
  }
  const changes: StateChange[] = [];
  try {
    for (const [scope, before] of fold.states) {
      const after = await migrate?.(structuredClone(before), fold.version);
      if (after === undefined) throw new Error("it must return the new state");
      changes.push({ scope, patch: diff(before, toJson(after, "The new state")) });
    }
  } catch (error) {
    const message = `Its migration from version ${fold.version} failed: ${messageOf(error)}`;
    throw new LogosError("mount_failed", message);
  }
  return [{ type: "migrated", version, changes }];
}
