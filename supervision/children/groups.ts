import type { SupervisorContext } from "../context.ts";
import { stopGraceMs } from "../os/process-group.ts";
import type { RestartGroup } from "../specs.ts";
import type { ChildHandle } from "./handle.ts";

/** Who is restarted with the member at `dead`, itself included. */
const affected: Record<RestartGroup["strategy"], (plugins: string[], dead: number) => string[]> = {
  "one-for-one": (plugins, dead) => plugins.slice(dead, dead + 1),
  "one-for-all": (plugins) => plugins,
  "rest-for-one": (plugins, dead) => plugins.slice(dead),
};

/** When a member of a group dies, stops the others in reverse, and starts them all in order. */
export class RestartGroups {
  readonly #stage: SupervisorContext;
  /** Those that are down for their group's sake, and so are not woken by a call. */
  readonly #restarting = new Set<string>();
  readonly #queues = new WeakMap<RestartGroup, Promise<void>>();

  constructor(stage: SupervisorContext) {
    this.#stage = stage;
    stage.children.onNews((news) => {
      if ("death" in news && !news.final) this.#afterDeath(news.id);
    });
  }

  isRestarting(name: string): boolean {
    return this.#restarting.has(name);
  }

  #afterDeath(dead: string): void {
    const { plan, children } = this.#stage;
    const group = plan.groups.find(({ plugins }) => plugins.includes(dead));
    const child = children.get(dead);
    // One that dies while its group starts comes back alone, since the others have just restarted.
    if (!group || !child || this.#restarting.has(dead)) return;
    const names = affected[group.strategy](group.plugins, group.plugins.indexOf(dead));
    const members = names
      .flatMap((name) => children.get(name) ?? [])
      .filter((each) => !each.ended && !each.dormant && !this.isRestarting(each.context.spec.id));
    if (members.length < 2) return;
    for (const { context } of members) this.#restarting.add(context.spec.id);
    child.suspend(0);
    const ahead = this.#queues.get(group) ?? Promise.resolve();
    // It fails only when Logos is stopping.
    this.#queues.set(
      group,
      ahead.then(() => this.#restart(members, child)).catch(() => {}),
    );
  }

  async #restart(members: ChildHandle[], dead: ChildHandle): Promise<void> {
    const stage = this.#stage;
    for (const member of members.toReversed()) {
      if (member !== dead && member.context.location) member.send({ type: "countRestart" });
      member.suspend(stopGraceMs);
      await stage.until(() => member.dormant || member.ended);
    }
    for (const member of members) {
      const { id, restart } = member.context.spec;
      const why = "Its group was restarted, and a temporary plugin is not started again.";
      member.send(restart === "temporary" ? { type: "giveUp", why } : { type: "wake" });
      await stage.waitForStart(member);
      this.#restarting.delete(id);
    }
  }
}
