// A node whose only job is to reverse a plugin's mount effects. The supervisor starts it once the
// plugin has stopped. It works from the stream alone, so it makes no difference how or when the
// plugin ended.
import type { Bus } from "../../../protocol/bus/bus.ts";
import { Caller } from "../../../protocol/calls/caller.ts";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import type { Service } from "../../node/lifecycle.ts";
import { KeyLocks } from "../calls/key-locks.ts";
import { compilePlugin } from "../compile.ts";
import type { PluginRuntime } from "../context.ts";
import { Journal } from "../journal.ts";
import { AnchorRollback } from "../undo/anchors.ts";
import { reverseMountEffect } from "./mount-effects.ts";

/**
 * `rollback` reverses only the effects of an incomplete mount, and `unmount` reverses all of them.
 * `force` is like `unmount`, but skips any effect that cannot be reversed.
 */
export type UnmountMode = "rollback" | "unmount" | "force";

export async function openUnmounter(
  { id, name, extent: mode }: { id: string; name: string; extent: UnmountMode },
  load: () => Promise<unknown>,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const journal = await Journal.open(transcript, name);
  const caller = new Caller(bus);
  return {
    registration: { id, role: "harness", epoch: journal.epoch, provides: [] },
    answer: () => Promise.reject(new LogosError("unknown_tool", `"${id}" provides nothing.`)),
    activate: () => reverseMount({ journal, transcript, caller }, load, mode),
    async drain() {
      caller.flushReleases();
      await journal.close();
    },
  };
}

async function reverseMount(
  deps: Pick<PluginRuntime, "journal" | "transcript" | "caller">,
  load: () => Promise<unknown>,
  mode: UnmountMode,
): Promise<void> {
  const { journal } = deps;
  const { mountEffects, unsettled } = journal.state;
  const due = [...mountEffects].filter(([, { stage }]) => mode !== "rollback" || stage !== "kept");
  // The plugin's file may be gone by now, so it is loaded only if there is something to reverse.
  if (due.length === 0 && unsettled.size === 0) return;
  const loading = load()
    .then(compilePlugin)
    .then((plugin): PluginRuntime => ({ ...deps, plugin, locks: new KeyLocks() }));
  const failures = await loading.then(
    (runtime) => new AnchorRollback(runtime).rollBackAll(),
    (error) => [messageOf(error)],
  );
  for (const [effect] of due.reverse()) {
    if (failures.length > 0 && mode !== "force") break;
    try {
      await reverseMountEffect(await loading, effect);
    } catch (error) {
      const abandoned = messageOf(error);
      failures.push(abandoned);
      if (mode === "force") await journal.record({ type: "mount.reversed", effect, abandoned });
    }
  }
  if (failures.length > 0) throw new LogosError("undo_failed", [...new Set(failures)].join("\n"));
}
