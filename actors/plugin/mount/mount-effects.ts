import { mintCallId } from "../../../protocol/call-id.ts";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import type { Anchor } from "../../../store/plugin/entries.ts";
import { callingContext, type Host } from "../context.ts";
import type { MountContext } from "../definition.ts";
import { takeAnchor } from "../undo/anchors.ts";

/** Whether any of the plugin's mount effects has yet to become part of a completed mount. */
export function mountIsDue({ plugin, journal }: Host): boolean {
  const { mountEffects } = journal.fold;
  const unfinished = [...mountEffects.values()].some(({ stage }) => stage !== "kept");
  return unfinished || [...plugin.mount.keys()].some((name) => !mountEffects.has(name));
}

/** An effect that has been renamed would be applied twice, and one that was removed never undone. */
export function expectEffectsDeclared({ plugin, journal }: Host): void {
  for (const [effect, { stage }] of journal.fold.mountEffects) {
    if (stage !== "kept" || plugin.mount.has(effect)) continue;
    throw new LogosError(
      "mount_failed",
      `It has no mount effect "${effect}", which is still in place. Unmount the version that has ` +
        "it first, or give the effect up with `unmount --force`.",
    );
  }
}

/** Applies those that are not in place, in order. What a failure leaves is reversed elsewhere. */
export async function applyMountEffects(host: Host): Promise<void> {
  const { plugin, journal } = host;
  for (const [effect, { stage }] of [...journal.fold.mountEffects]) {
    if (stage === "anchored") await reverseMountEffect(host, effect);
  }
  for (const [effect, definition] of plugin.mount) {
    if (journal.fold.mountEffects.has(effect)) continue;
    await attempt(host, `Its mount effect "${effect}" failed`, plugin.version, async (ctx) => {
      const anchor = await takeAnchor(host, effect, () => definition.anchor?.(ctx));
      await journal.record({ type: "mount.anchor", effect, ...anchor });
      await definition.run(ctx);
    });
    await journal.record({ type: "mount.applied", effect });
  }
}

export async function reverseMountEffect(host: Host, effect: string): Promise<void> {
  const { plugin, journal } = host;
  const anchored = journal.fold.mountEffects.get(effect)?.anchored ?? 0;
  const { anchor, version } = await journal.entry<Anchor>(anchored);
  await attempt(host, `Its mount effect "${effect}" cannot be undone`, version, async (ctx) => {
    const definition = plugin.mount.get(effect);
    if (!definition) throw new Error("this version of the plugin does not have it.");
    await definition.undo(anchor, ctx);
  });
  await journal.record({ type: "mount.reversed", effect });
}

/** Each attempt calls under an id of its own, since the one before it may have been undone. */
async function attempt(
  host: Host,
  failure: string,
  version: number,
  work: (ctx: MountContext) => Promise<void>,
): Promise<void> {
  const { fold, epoch } = host.journal;
  const [caller, seq] = [`${fold.id}e${epoch}`, fold.position];
  try {
    await work({ ...callingContext(host, { id: mintCallId(caller, seq) }), version });
  } catch (error) {
    throw new LogosError("mount_failed", `${failure}: ${messageOf(error)}`);
  } finally {
    host.journal.release(caller, seq);
    host.caller.release(caller, seq);
  }
}
