import { setMaxListeners } from "node:events";
import type { Bus } from "../protocol/bus.ts";
import { Caller } from "../protocol/caller.ts";
import { LogosError } from "../protocol/errors.ts";
import { systemCalls, systemTopics } from "../protocol/names.ts";
import { Pulse } from "../protocol/pulse.ts";
import type { Transcript } from "../store/transcript.ts";
import type { ChildPlan } from "./child.ts";
import type { Report } from "./child-process.ts";
import { type Child, Children } from "./children.ts";
import type { SystemPlan } from "./plan.ts";

/** The children and the bus, with the ways to wait on them. Every wait ends when Logos stops. */
export class Stage {
  /** Fires when a child, the assembly or the routing table changes. */
  readonly changes = new Pulse();
  readonly children: Children;
  readonly bus: Bus;
  readonly caller: Caller;
  readonly transcript: Transcript;
  plan: SystemPlan;
  /** Changes to the supervisor's row that the router has not yet confirmed. */
  #announcing = 0;
  readonly #closing = new AbortController();

  constructor(plan: SystemPlan, bus: Bus, transcript: Transcript) {
    this.plan = plan;
    this.bus = bus;
    this.transcript = transcript;
    this.caller = new Caller(bus);
    setMaxListeners(0, this.closing);
    this.children = new Children(({ type: _, ...news }) =>
      bus.publish("death" in news ? systemTopics.death : systemTopics.output, news),
    );
    this.children.changes.listen(() => this.changes.fire());
    bus.changes.listen(() => {
      for (const child of this.children.all()) child.seenIn(bus.table);
      this.changes.fire();
    });
  }

  get closing(): AbortSignal {
    return this.#closing.signal;
  }

  close(): void {
    this.#closing.abort(new LogosError("stopping", "Logos is stopping."));
  }

  start(plan: ChildPlan, key = plan.id, offer?: Report): Child {
    this.closing.throwIfAborted();
    return this.children.start(plan, key, offer);
  }

  async untilOrAfter(limitMs: number, test: () => boolean): Promise<void> {
    let late = false;
    const timer = setTimeout(() => {
      late = true;
      this.changes.fire();
    }, limitMs);
    await this.until(() => late || test()).finally(() => clearTimeout(timer));
  }

  until(test: () => boolean): Promise<void> {
    return this.changes.until(test, this.closing);
  }

  /** Resolves once a child has got as far as it will by itself. */
  async settled(child: Child): Promise<Child> {
    await this.until(() => child.running || child.loaded || child.ended);
    return child;
  }

  /** Stops a child and waits until its id is free. Callers go on waiting for it. */
  async vacate(id: string, graceMs?: number): Promise<void> {
    const child = this.children.get(id);
    child?.stop(graceMs);
    await this.until(
      () => child?.ended !== false && this.bus.connected && !this.bus.table.node(id),
    );
  }

  announce(registered: Promise<void>): void {
    this.#announcing += 1;
    // A refusal closes the bus, and that fails the supervisor.
    void registered
      .catch(() => {})
      .then(() => {
        this.#announcing -= 1;
        this.changes.fire();
      });
  }

  announced(): boolean {
    return this.#announcing === 0;
  }

  /** Waits until these nodes have heard what the supervisor has, and ended their running calls. */
  async settle(nodes: string[], timeoutMs: number, signal = this.closing): Promise<void> {
    const { generation, seq } = this.bus.table;
    await Promise.allSettled(
      nodes.map((node) =>
        this.caller.ask(node, systemCalls.settle, { generation, seq }, { timeoutMs, signal }),
      ),
    );
    signal.throwIfAborted();
  }

  longestCallMs(): number {
    return this.children
      .of("plugin")
      .flatMap(({ offer }) => offer?.provides ?? [])
      .reduce(
        (most, { timeoutMs = 0 }) => Math.max(most, timeoutMs),
        this.plan.settings.callTimeoutMs,
      );
  }
}
