// Restarts plugins together, as the config's `supervision.groups` asks. When a member of a group
// dies, `RestartGroups` stops the affected members in reverse order, then starts them in order.
// `System` creates it, and it acts on the children's death notifications.

import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import type { SupervisorContext } from "../context.ts";
import { stopGraceMs } from "../os/process-group.ts";
import type { RestartGroup } from "../specs.ts";
import type { ChildHandle } from "./handle.ts";

/**
 * The members that each strategy restarts when the member at index `dead` dies, that one included.
 */
const affected: Record<RestartGroup["strategy"], (plugins: string[], dead: number) => string[]> = {
  "one-for-one": (plugins, dead) => plugins.slice(dead, dead + 1),
  "one-for-all": (plugins) => plugins,
  "rest-for-one": (plugins, dead) => plugins.slice(dead),
};

type RestartGroupsDeps = Pick<
  SupervisorContext,
  "children" | "systemSpec" | "until" | "waitForStart"
>;

export class RestartGroups {
  readonly #deps: RestartGroupsDeps;
  /** Plugins that are stopped for a group restart. A call to one of them must not wake it early. */
  readonly #restarting = new Set<string>();
  readonly #queues = new WeakMap<RestartGroup, SerialQueue>();

  constructor(deps: RestartGroupsDeps) {
    this.#deps = deps;
    deps.children.notifications.listen((notification) => {
      if ("death" in notification && !notification.final) this.#handleDeath(notification.id);
    });
  }

  isRestarting(name: string): boolean {
    return this.#restarting.has(name);
  }

  #handleDeath(dead: string): void {
    const { systemSpec, children } = this.#deps;
    const group = systemSpec.groups.find(({ plugins }) => plugins.includes(dead));
    const child = children.get(dead);
    // A member that dies during a group restart comes back alone, because the others have just
    // restarted.
    if (!group || !child || this.#restarting.has(dead)) return;
    const names = affected[group.strategy](group.plugins, group.plugins.indexOf(dead));
    const members = names
      .flatMap((name) => children.get(name) ?? [])
      .filter((each) => !each.ended && !each.dormant && !this.isRestarting(each.context.spec.id));
    if (members.length < 2) return;
    for (const { context } of members) this.#restarting.add(context.spec.id);
    child.suspend(0);
    const queue = this.#queues.get(group) ?? new SerialQueue();
    this.#queues.set(group, queue);
    // `#restart` rejects only when Logos is stopping.
    queue.run(() => this.#restart(members, child)).catch(() => {});
  }

  async #restart(members: ChildHandle[], dead: ChildHandle): Promise<void> {
    const deps = this.#deps;
    for (const member of members.toReversed()) {
      if (member !== dead && member.context.location) member.send({ type: "countRestart" });
      member.suspend(stopGraceMs);
      await deps.until(() => member.dormant || member.ended);
    }
    for (const member of members) {
      const { id, restart } = member.context.spec;
      const why = "Its group was restarted, and a temporary plugin is not started again.";
      member.send(restart === "temporary" ? { type: "giveUp", why } : { type: "wake" });
      await deps.waitForStart(member);
      this.#restarting.delete(id);
    }
  }
}
