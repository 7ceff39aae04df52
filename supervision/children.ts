import { createActor } from "xstate";
import { Pulse } from "../protocol/pulse.ts";
import { type ChildInput, type ChildKind, childMachine, type News } from "./child.ts";
import { Child } from "./child-view.ts";
import type { Report } from "./os/tether.ts";

/** The supervisor's children. Each is kept under its id, or another key until it has that to itself. */
export class Children {
  readonly changes = new Pulse();
  readonly #children = new Map<string, Child>();
  readonly #listeners: ((news: News) => void)[] = [];

  onNews(listener: (news: News) => void): void {
    this.#listeners.push(listener);
  }

  /** For each harness, once it has ended and its session has no process. */
  onHarnessEnd: (child: Child) => void = () => {};

  get(id: string): Child | undefined {
    return this.#children.get(id);
  }

  of(...kinds: ChildKind[]): Child[] {
    return this.all().filter(({ context }) => kinds.includes(context.plan.kind));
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
    this.#children.set(key, child);
    actor.on("news", (news) => {
      const id = this.#children.get(key) === child ? key : input.plan.id;
      for (const listener of this.#listeners) listener({ ...news, id });
    });
    actor.subscribe(() => {
      if (child.ended && input.plan.kind === "harness") {
        this.#children.delete(key);
        this.onHarnessEnd(child);
      }
      this.changes.fire();
    });
    actor.start();
    return child;
  }

  /** In place of a child that has ended. */
  rename(key: string, id: string): void {
    const child = this.#children.get(key);
    if (child) this.#children.set(id, child);
    this.#children.delete(key);
    this.changes.fire();
  }

  /** Stops a child, and forgets it once its process has exited. */
  async remove(key: string): Promise<void> {
    const child = this.#children.get(key);
    if (!child) return;
    child.stop();
    await this.changes.until(() => child.ended);
    this.#children.delete(key);
    this.changes.fire();
  }

  /** Resolves once their processes have exited. */
  stop(...kinds: ChildKind[]): Promise<void> {
    const stopping = this.of(...kinds);
    for (const child of stopping) child.stop();
    return this.changes.until(() => stopping.every(({ ended }) => ended));
  }
}
