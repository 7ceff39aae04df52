import { type Actor, createActor } from "xstate";
import type { Failure } from "../protocol/errors.ts";
import { Pulse } from "../protocol/pulse.ts";
import type { Registry } from "../protocol/registry.ts";
import {
  type ChildContext,
  type ChildKind,
  type ChildPlan,
  childMachine,
  type News,
} from "./child.ts";
import type { Report } from "./child-process.ts";
import { stopGraceMs } from "./process-id.ts";

export type ChildRow = {
  id: string;
  kind: ChildKind | "supervisor";
  state: string;
  pid: number | null;
  provides: string[];
  waitingFor: string[];
  restarts: number;
  /** For a child that has failed: why, and the last of what it wrote. */
  failure?: string;
  output?: string;
};

/** A view of one child's statechart. */
export class Child {
  readonly #actor: Actor<typeof childMachine>;
  readonly #inherited: Report | undefined;

  constructor(actor: Actor<typeof childMachine>, inherited: Report | undefined) {
    this.#actor = actor;
    this.#inherited = inherited;
  }

  /** What callers may wait for. Until it has been ready, that is what its predecessor offered. */
  get offer(): Report | undefined {
    return this.context.offer ?? this.#inherited;
  }

  get context(): ChildContext {
    return this.#actor.getSnapshot().context;
  }

  get running(): boolean {
    return this.#actor.getSnapshot().matches({ alive: "running" });
  }

  get loaded(): boolean {
    return this.#actor.getSnapshot().matches({ alive: "loaded" });
  }

  get ended(): boolean {
    return this.#actor.getSnapshot().status === "done";
  }

  /** Set once the supervisor has given up on it. */
  get failure(): Failure | undefined {
    return this.#actor.getSnapshot().matches("failed") ? this.context.failure : undefined;
  }

  /** Reports on a foreign child's behalf. */
  seenIn(table: Registry): void {
    const { plan, restarts, process, report } = this.context;
    const { epoch, provides, pid } = table.node(plan.id) ?? {};
    if (!plan.foreign || !process || epoch !== restarts || report?.provides === provides) return;
    this.#actor.send({ type: "reported", report: { state: "active", ready: true, provides, pid } });
  }

  takeOver(): this {
    if (!this.ended) this.#actor.send({ type: "takeOver" });
    return this;
  }

  stop(graceMs = stopGraceMs): void {
    if (!this.ended) this.#actor.send({ type: "stop", graceMs });
  }

  row(id: string): ChildRow {
    const { value } = this.#actor.getSnapshot();
    const { plan, process, report, restarts, output } = this.context;
    const own = typeof value === "string" ? value : value.alive;
    return {
      id,
      kind: plan.kind,
      state: (this.running && report?.state) || own,
      pid: process?.pid ?? null,
      provides: this.offer?.provides?.map(({ name }) => name) ?? [],
      waitingFor: report?.waitingFor ?? [],
      restarts,
      ...(this.failure && { failure: this.failure.message, output }),
    };
  }
}

/** The supervisor's children. Each is kept under its id, or another key until it has that to itself. */
export class Children {
  readonly changes = new Pulse();
  readonly #children = new Map<string, Child>();
  readonly #onNews: (news: News) => void;

  constructor(onNews: (news: News) => void) {
    this.#onNews = onNews;
  }

  get(id: string): Child | undefined {
    return this.#children.get(id);
  }

  of(...kinds: ChildKind[]): Child[] {
    return this.all().filter(({ context }) => kinds.includes(context.plan.kind));
  }

  all(): Child[] {
    return [...this.#children.values()];
  }

  rows(): ChildRow[] {
    return [...this.#children].map(([key, child]) => child.row(key));
  }

  start(plan: ChildPlan, key: string, offer: Report | undefined): Child {
    const actor = createActor(childMachine, { input: plan });
    const child = new Child(actor, offer);
    this.#children.set(key, child);
    actor.on("news", (news) =>
      this.#onNews({ ...news, id: this.#children.get(key) === child ? key : plan.id }),
    );
    actor.subscribe(() => {
      if (child.ended && plan.restart === "transient") this.#children.delete(key);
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
