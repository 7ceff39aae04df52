// Applies and reverses a plugin's mount effects. Each effect's anchor is recorded before it runs, so
// any later process can undo it. `PluginService` applies them, and the unmounter reverses them.
import { mintCallId } from "../../../protocol/call-id.ts";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import type { Anchor } from "../../../store/plugin/entries.ts";
import { callingContext, type PluginRuntime } from "../context.ts";
import type { MountContext } from "../definition.ts";
import { takeAnchor } from "../undo/anchors.ts";

/** Whether any of the plugin's mount effects has yet to become part of a completed mount. */
export function isMountDue({ plugin, journal }: PluginRuntime): boolean {
  const { mountEffects } = journal.state;
  const unfinished = [...mountEffects.values()].some(({ stage }) => stage !== "kept");
  return unfinished || [...plugin.mount.keys()].some((name) => !mountEffects.has(name));
}

/** Throws if an effect in place is no longer declared. It would never be undone, or be applied twice. */
export function assertEffectsDeclared({ plugin, journal }: PluginRuntime): void {
  for (const [effect, { stage }] of journal.state.mountEffects) {
    if (stage !== "kept" || plugin.mount.has(effect)) continue;
    throw new LogosError(
      "mount_failed",
      `It has no mount effect "${effect}", which is still in place. Unmount the version that has ` +
        "it first, or give the effect up with `unmount --force`.",
    );
  }
}

/** Applies the effects that are not in place, in order. After a failure, the unmounter rolls back. */
export async function applyMountEffects(runtime: PluginRuntime): Promise<void> {
  const { plugin, journal } = runtime;
  for (const [effect, { stage }] of [...journal.state.mountEffects]) {
    if (stage === "anchored") await reverseMountEffect(runtime, effect);
  }
  for (const [effect, definition] of plugin.mount) {
    if (journal.state.mountEffects.has(effect)) continue;
    await attempt(runtime, `Its mount effect "${effect}" failed`, plugin.version, async (ctx) => {
      const anchor = await takeAnchor(runtime, effect, () => definition.anchor?.(ctx));
      await journal.record({ type: "mount.anchor", effect, ...anchor });
      await definition.run(ctx);
    });
    await journal.record({ type: "mount.applied", effect });
  }
}

export async function reverseMountEffect(runtime: PluginRuntime, effect: string): Promise<void> {
  const { plugin, journal } = runtime;
  const anchored = journal.state.mountEffects.get(effect)?.anchored ?? 0;
  const { anchor, version } = await journal.entry<Anchor>(anchored);
  await attempt(runtime, `Its mount effect "${effect}" cannot be undone`, version, async (ctx) => {
    const definition = plugin.mount.get(effect);
    if (!definition) throw new Error("this version of the plugin does not have it.");
    await definition.undo(anchor, ctx);
  });
  await journal.record({ type: "mount.reversed", effect });
}

/** Runs `work` under a new call id, since the nested calls of an earlier attempt may have been undone. */
async function attempt(
  runtime: PluginRuntime,
  failure: string,
  version: number,
  work: (ctx: MountContext) => Promise<void>,
): Promise<void> {
  const { state, epoch } = runtime.journal;
  const [caller, seq] = [`${state.id}e${epoch}`, state.position];
  try {
    await work({ ...callingContext(runtime, { id: mintCallId(caller, seq) }), version });
  } catch (error) {
    throw new LogosError("mount_failed", `${failure}: ${messageOf(error)}`);
  } finally {
    runtime.journal.release(caller, seq);
    runtime.caller.release(caller, seq);
  }
}
