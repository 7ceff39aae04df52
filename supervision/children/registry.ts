import { createActor } from "xstate";
import { Pulse } from "../../protocol/async/change-signal.ts";
import type { Report } from "../os/control-protocol.ts";
import { LastLook } from "../status/change-detector.ts";
import { Child } from "./handle.ts";
import { type ChildInput, type ChildKind, childMachine, type News } from "./machine.ts";

/** The supervisor's children. Each is kept under its id, or another key until it has that to itself. */
export class Children {
  readonly changes = new Pulse();
  /** Goes up when a child comes, goes, moves or fails. */
  placements = 0;
  readonly #children = new Map<string, Child>();
  /** All but the harnesses, which may be thousands, and must not be walked at each change. */
  readonly #lasting = new Map<string, Child>();
  readonly #listeners: ((news: News) => void)[] = [];

  onNews(listener: (news: News) => void): void {
    this.#listeners.push(listener);
  }

  onHarnessChange: (id: string) => void = () => {};

  /** For each harness, once it has ended and its session has no process. */
  onHarnessEnd: (child: Child) => void = () => {};

  get(id: string): Child | undefined {
    return this.#children.get(id);
  }

  of(...kinds: ChildKind[]): Child[] {
    const among = kinds.includes("harness") ? this.#children : this.#lasting;
    return [...among.values()].filter(({ context }) => kinds.includes(context.plan.kind));
  }

  get harnesses(): number {
    return this.#children.size - this.#lasting.size;
  }

  lasting(): ReadonlyMap<string, Child> {
    return this.#lasting;
  }

  all(): Child[] {
    return [...this.#children.values()];
  }

  entries(): [string, Child][] {
    return [...this.#children];
  }

  start(input: ChildInput, key: string, inherited: Report | undefined): Child {
    const actor = createActor(childMachine, { input });
    const child = new Child(actor, inherited);
    const look = new LastLook();
    this.#set(key, child);
    actor.on("news", (news) => {
      const keyed = this.#children.get(key) === child && !input.plan.assignment;
      const id = keyed ? key : input.plan.id;
      for (const listener of this.#listeners) listener({ ...news, id });
    });
    actor.subscribe(({ context: { place, restarts, report } }) => {
      if (look.differs([place, restarts, report?.pid, child.failure])) this.placements += 1;
      if (input.plan.kind === "harness") {
        if (child.ended) this.#delete(key);
        this.onHarnessChange(key);
        if (child.ended) this.onHarnessEnd(child);
      }
      this.changes.fire();
    });
    actor.start();
    return child;
  }

  /** In place of a child that has ended. */
  rename(key: string, id: string): void {
    const child = this.#children.get(key);
    if (child) this.#set(id, child);
    this.#delete(key);
    this.changes.fire();
  }

  /** Stops a child, and forgets it once its process has exited. */
  async remove(key: string): Promise<void> {
    const child = this.#children.get(key);
    if (!child) return;
    child.stop();
    await this.changes.until(() => child.ended);
    this.#delete(key);
    this.changes.fire();
  }

  /** Resolves once their processes have exited. */
  stop(...kinds: ChildKind[]): Promise<void> {
    const stopping = this.of(...kinds);
    for (const child of stopping) child.stop();
    return this.changes.until(() => stopping.every(({ ended }) => ended));
  }

  #set(key: string, child: Child): void {
    this.#children.set(key, child);
    if (child.context.plan.kind !== "harness") this.#lasting.set(key, child);
    this.placements += 1;
  }

  #delete(key: string): void {
    this.#children.delete(key);
    this.#lasting.delete(key);
    this.placements += 1;
  }
}
