import { setMaxListeners } from "node:events";
import type { Bus } from "../protocol/bus.ts";
import { mintCallId, uniqueId } from "../protocol/call-id.ts";
import { Caller } from "../protocol/caller.ts";
import { LogosError } from "../protocol/errors.ts";
import { systemCalls, systemNodes, systemTopics } from "../protocol/names.ts";
import { Pulse } from "../protocol/pulse.ts";
import type { Transcript } from "../store/transcript.ts";
import type { ChildInput, ChildPlan, News } from "./child.ts";
import type { Child } from "./child-view.ts";
import { Children } from "./children.ts";
import type { Home } from "./home.ts";
import { Logs } from "./logs.ts";
import { stopGraceMs } from "./os/process-group.ts";
import { ProcessPool } from "./os/process-pool.ts";
import type { Report } from "./os/tether.ts";
import { tickMs } from "./os/watchdog.ts";
import type { SystemPlan } from "./plan.ts";
import { type Left, Survivors } from "./survivors.ts";

export interface StageParts {
  home: Home;
  plan: SystemPlan;
  bus: Bus;
  transcript: Transcript;
  left: Left;
}

/** `inherited` is what callers may wait for until it is ready. */
export type StartOptions = { key?: string; inherited?: Report } & Pick<ChildInput, "asleep">;

/** The children and the bus, with the ways to wait on them. Every wait ends when Logos stops. */
export class Stage {
  /** Fires when a child, the assembly or the routing table changes. */
  readonly changes = new Pulse();
  readonly children: Children;
  readonly pool: ProcessPool;
  readonly survivors: Survivors;
  readonly home: Home;
  readonly bus: Bus;
  readonly caller: Caller;
  readonly transcript: Transcript;
  plan: SystemPlan;
  /** Changes to the supervisor's row that the router has not yet confirmed. */
  #announcing = 0;
  readonly #logs: Logs;
  readonly #closing = new AbortController();

  constructor({ home, plan, bus, transcript, left }: StageParts) {
    this.home = home;
    this.plan = plan;
    this.bus = bus;
    this.transcript = transcript;
    this.caller = new Caller(bus);
    setMaxListeners(0, this.closing);
    this.#logs = new Logs(home.path);
    this.pool = new ProcessPool({
      plan: () => this.plan,
      longestCallMs: () => this.longestCallMs(),
      spoolFile: (name) => home.spoolFile(name),
    });
    this.survivors = new Survivors(home, this.pool, left);
    this.children = new Children();
    this.children.onNews((news) => this.#tell(news));
    for (const part of [this.children, this.pool]) part.changes.listen(() => this.changes.fire());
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

  start(plan: ChildPlan, { key = plan.id, inherited, asleep }: StartOptions = {}): Child {
    this.closing.throwIfAborted();
    const survivor = this.survivors.take(plan);
    const ping = plan.foreign ? () => this.#ping(plan.id) : undefined;
    const past = this.survivors.takePast(plan);
    const input = {
      plan,
      pool: this.pool,
      ping,
      survivor,
      past,
      withoutSecrets: this.plan.withoutSecrets,
    };
    const child = this.children.start(
      { ...input, asleep: survivor ? undefined : asleep },
      key,
      inherited,
    );
    child.seenIn(this.bus.table);
    return child;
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
    await this.until(() => child.running || child.loaded || child.dormant || child.ended);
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

  /** Stops a child's process, and starts another. It may be stuck, so it gets no more than a stop would. */
  async bounce(child: Child): Promise<void> {
    child.send({ type: "pardon" });
    child.suspend(stopGraceMs);
    child.send({ type: "countRestart" });
    child.send({ type: "wake" });
    await this.settled(child);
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
    const { place } = this.bus.table;
    const awake = nodes.filter((node) => !this.children.get(node)?.dormant);
    await Promise.allSettled(
      awake.map((node) => this.caller.ask(node, systemCalls.settle, place, { timeoutMs, signal })),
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

  #tell({ type: _, ...news }: News): void {
    this.#logs.add(news);
    this.bus.publish("death" in news ? systemTopics.death : systemTopics.output, news);
  }

  /**
   * Any answer will do, except that a call is running on past its end, as a thread that spins does.
   * A program is not blamed for a router that is away.
   */
  #ping(id: string): Promise<void> | undefined {
    const { bus, children } = this;
    const routerAway = (): boolean =>
      !bus.connected || children.get(systemNodes.router)?.silent === true;
    if (routerAway()) return Promise.resolve();
    if (!bus.table.node(id)) return undefined;
    return new Promise((resolve) => {
      let overdue = false;
      const ask = (): void => {
        const request = { id: mintCallId(uniqueId(), 1), name: systemCalls.idle, args: {} };
        overdue = false;
        bus.call(id, request).then((outcome) => {
          overdue = "error" in outcome && outcome.error.code === "timeout";
          if (!overdue) answered();
        }, answered);
      };
      const timer = setInterval(() => (routerAway() ? answered() : overdue && ask()), tickMs);
      const answered = (): void => resolve(clearInterval(timer));
      ask();
    });
  }
}
