import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { toJson } from "../../../protocol/json.ts";
import { diff } from "../../../store/chart/patch.ts";
import type { PluginBody, StateChange } from "../../../store/plugin/entries.ts";
import type { PluginRuntime } from "../context.ts";
import { isStateCompatible, migrateState } from "./state.ts";

/** Returns the entries that migrate the stored state to the plugin's version. Commits nothing. */
export async function migrationEntries({
  plugin,
  journal: { state: committed },
}: PluginRuntime): Promise<PluginBody[]> {
  const { version, migrate, chart } = plugin;
  const upgrades = version !== committed.version;
  if (
    !upgrades &&
    [...committed.states.values()].every((stored) => isStateCompatible(chart, stored))
  )
    return [];
  if (version < committed.version && committed.states.size > 0) {
    throw new LogosError(
      "mount_failed",
      `Its version is ${version}, and its state is from version ${committed.version}. ` +
        'To go back, give it a higher "version" and a "migrate".',
    );
  }
  if (upgrades && !migrate && committed.states.size > 0) {
    const advice = "If its shape has not changed, add `migrate: (state) => state`.";
    const why = `Its state is from version ${committed.version}, and it has no "migrate".`;
    throw new LogosError("mount_failed", `${why} ${advice}`);
  }
  const changes: StateChange[] = [];
  try {
    for (const [scope, before] of committed.states) {
      const after = await migrateState(chart, before, async (state) => {
        if (!upgrades) return undefined;
        const migrated = await migrate?.(structuredClone(state), committed.version);
        if (migrated === undefined) throw new Error("it must return the new state");
        return toJson(migrated, "The new state");
      });
      changes.push({ scope, patch: diff(before, after) });
    }
  } catch (error) {
    const what = upgrades
      ? `Its migration from version ${committed.version} failed`
      : "Its machine cannot go on";
    const message = `${what}: ${messageOf(error)}`;
    throw new LogosError("mount_failed", message);
  }
  return [{ type: "migrated", version, changes }];
}
