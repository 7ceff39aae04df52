import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { type Json, toJson } from "../../../protocol/json.ts";
import { diff, Patcher } from "../../../store/chart/patch.ts";
import type { PluginBody, StateChange } from "../../../store/plugin/entries.ts";
import { type Footprint, FootprintRecorder } from "../../../store/plugin/footprint.ts";
import type { PluginRuntime } from "../context.ts";
import { isShapeCompatible, migrateState } from "./state.ts";

const maxChangesPerEntry = 32;

/** Returns the entries that migrate the stored state to the plugin's version. Commits nothing. */
export async function migrationEntries({
  plugin,
  journal,
  onFailpoint,
}: PluginRuntime): Promise<PluginBody[]> {
  const { version, migrate, chart } = plugin;
  const committed = journal.state;
  const { states } = committed;
  const upgrades = version !== committed.version;
  const fits = (shape = ""): boolean => isShapeCompatible(chart, shape);
  const allFit = (): boolean =>
    states.shapes().every(fits) || states.keys().every((scope) => fits(states.summary(scope)?.[0]));
  if (!upgrades && allFit()) return [];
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
  const migrateOne = (before: Json): Promise<Json> =>
    migrateState(chart, before, async (state) => {
      if (!upgrades) return undefined;
      const migrated = await migrate?.(structuredClone(state), committed.version);
      if (migrated === undefined) throw new Error("it must return the new state");
      return toJson(migrated, "The new state");
    }).catch((error) => {
      const what = upgrades
        ? `Its migration from version ${committed.version} failed`
        : "Its machine cannot go on";
      throw new LogosError("mount_failed", `${what}: ${messageOf(error)}`);
    });
  const changes: StateChange[] = [];
  for (const scope of states.keys()) {
    const before = await journal.withState(scope, async () => states.get(scope));
    if (before !== undefined) changes.push(changeBetween(scope, before, await migrateOne(before)));
  }
  const { name } = committed.stream;
  if (onFailpoint && changes.length > 0)
    await onFailpoint({ point: "during-migration", call: `${name} ${version}`, plugin: name });
  const entries: PluginBody[] = [];
  do entries.push({ type: "migrated", version, changes: changes.splice(0, maxChangesPerEntry) });
  while (changes.length > 0);
  return entries;
}

function changeBetween(scope: string, before: Json, after: Json): StateChange & Footprint {
  const patch = diff(before, after);
  const recorder = new FootprintRecorder(scope, false);
  new Patcher().apply(before, patch, recorder.watch);
  return { scope, patch, ...recorder.footprint() };
}
