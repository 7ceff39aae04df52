import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { toJson } from "../../../protocol/json.ts";
import { diff } from "../../../store/chart/patch.ts";
import type { PluginBody, StateChange } from "../../../store/plugin/entries.ts";
import type { PluginRuntime } from "../context.ts";
import { isStateCompatible, migrateState } from "./state.ts";

/** The entries that bring the stored state to the plugin's version. Nothing is committed. */
export async function migration({
  plugin,
  journal: { state: fold },
}: PluginRuntime): Promise<PluginBody[]> {
  const { version, migrate, chart } = plugin;
  const upgrades = version !== fold.version;
  if (!upgrades && [...fold.states.values()].every((stored) => isStateCompatible(chart, stored)))
    return [];
  if (version < fold.version && fold.states.size > 0) {
    throw new LogosError(
      "mount_failed",
      `Its version is ${version}, and its state is from version ${fold.version}. ` +
        'To go back, give it a higher "version" and a "migrate".',
    );
  }
  if (upgrades && !migrate && fold.states.size > 0) {
    const advice = "If its shape has not changed, add `migrate: (state) => state`.";
    const why = `Its state is from version ${fold.version}, and it has no "migrate".`;
    throw new LogosError("mount_failed", `${why} ${advice}`);
  }
  const changes: StateChange[] = [];
  try {
    for (const [scope, before] of fold.states) {
      const after = await migrateState(chart, before, async (state) => {
        if (!upgrades) return undefined;
        const migrated = await migrate?.(structuredClone(state), fold.version);
        if (migrated === undefined) throw new Error("it must return the new state");
        return toJson(migrated, "The new state");
      });
      changes.push({ scope, patch: diff(before, after) });
    }
  } catch (error) {
    const what = upgrades
      ? `Its migration from version ${fold.version} failed`
      : "Its machine cannot go on";
    const message = `${what}: ${messageOf(error)}`;
    throw new LogosError("mount_failed", message);
  }
  return [{ type: "migrated", version, changes }];
}
