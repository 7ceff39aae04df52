import { type Actor, createActor } from "xstate";
import type { Failure } from "../protocol/errors.ts";
import type { NodeRow } from "../protocol/messages.ts";
import { Pulse } from "../protocol/pulse.ts";
import {
  type ChildContext,
  type ChildKind,
  type ChildPlan,
  childMachine,
  type News,
} from "./child.ts";

/** One line of `logos ps`. */
export type ProcessRow = {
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

  constructor(actor: Actor<typeof childMachine>) {
    this.#actor = actor;
  }

  get context(): ChildContext {
    return this.#actor.getSnapshot().context;
  }

  get running(): boolean {
    return this.#actor.getSnapshot().matches({ alive: "running" });
  }

  get ended(): boolean {
    return this.#actor.getSnapshot().status === "done";
  }

  /** Set once the supervisor has given up on it. */
  get failure(): Failure | undefined {
    return this.#actor.getSnapshot().matches("failed") ? this.context.failure : undefined;
  }

  /** Reports on a foreign child's behalf. */
  seenAs({ epoch, provides, pid }: NodeRow): void {
    const { plan, restarts, process, report } = this.context;
    if (!plan.foreign || !process || epoch !== restarts || report?.provides === provides) return;
    this.#actor.send({ type: "reported", report: { state: "active", ready: true, provides, pid } });
  }

  stop(): void {
    if (!this.ended) this.#actor.send({ type: "stop" });
  }

  row(): ProcessRow {
    const { value } = this.#actor.getSnapshot();
    const { plan, process, report, offer, restarts, output } = this.context;
    const own = typeof value === "string" ? value : value.alive;
    return {
      id: plan.id,
      kind: plan.kind,
      state: (this.running && report?.state) || own,
      pid: process?.pid ?? null,
      provides: offer?.provides?.map(({ name }) => name) ?? [],
      waitingFor: report?.waitingFor ?? [],
      restarts,
      ...(this.failure && { failure: this.failure.message, output }),
    };
  }
}

/** The supervisor's children, by id. */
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

  start(plan: ChildPlan): Child {
    const actor = createActor(childMachine, { input: plan });
    const child = new Child(actor);
    this.#children.set(plan.id, child);
    actor.on("news", this.#onNews);
    actor.subscribe(() => {
      if (child.ended && plan.restart === "transient") this.#children.delete(plan.id);
      this.changes.fire();
    });
    actor.start();
    return child;
  }

  /** Resolves once their processes have exited. */
  stop(...kinds: ChildKind[]): Promise<void> {
    const stopping = this.of(...kinds);
    for (const child of stopping) child.stop();
    return this.changes.until(() => stopping.every(({ ended }) => ended));
  }
}
