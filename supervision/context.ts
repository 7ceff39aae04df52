import { setMaxListeners } from "node:events";
import { Pulse } from "../protocol/async/change-signal.ts";
import type { Bus } from "../protocol/bus/bus.ts";
import { Caller } from "../protocol/calls/caller.ts";
import { LogosError } from "../protocol/errors.ts";
import { systemCalls, systemNodes } from "../protocol/names.ts";
import type { Transcript } from "../store/stream/transcript.ts";
import type { Child } from "./children/handle.ts";
import type { ChildInput, ChildPlan, News } from "./children/machine.ts";
import { Children } from "./children/registry.ts";
import type { Home } from "./local/home.ts";
import type { Report } from "./os/control-protocol.ts";
import { stopGraceMs } from "./os/process-group.ts";
import type { SystemPlan } from "./specs.ts";
import { Logs } from "./status/logs.ts";
import type { ProcessRow } from "./status/reporter.ts";

export interface StageParts {
  home: Home;
  plan: SystemPlan;
  bus: Bus;
  transcript: Transcript;
}

/** Where one child's lives run, and what is known of those under an earlier supervisor. */
export type Footing = Pick<ChildInput, "pool" | "ping" | "afar" | "survivor" | "past"> & {
  inherited?: Report;
};

/** What children run on: this machine, or those of a cluster. */
export interface Ground {
  readonly changes: Pulse;
  readonly machines: number;
  /** Those whose harnesses an earlier supervisor left running. */
  sessions(): Promise<string[]>;
  /** Ends all that it left but these, which are to be started at once. */
  open(wanted: ChildPlan[]): Promise<void>;
  footingFor(plan: ChildPlan): Footing;
  hear(news: News): void;
  keepSpares(): void;
  /** Of the processes that are no child's. */
  rows(): ProcessRow[];
}

/** `inherited` is what callers may wait for until it is ready. */
type StartOptions = { key?: string; inherited?: Report } & Pick<ChildInput, "asleep">;

/** The children and the bus, with the ways to wait on them. Every wait ends when Logos stops. */
export class Stage<G extends Ground = Ground> {
  /** Fires when a child, the assembly or the routing table changes. */
  readonly changes = new Pulse();
  readonly children: Children;
  readonly ground: G;
  readonly home: Home;
  readonly bus: Bus;
  readonly caller: Caller;
  readonly transcript: Transcript;
  plan: SystemPlan;
  /** Changes to the supervisor's row that the router has not yet confirmed. */
  #announcing = 0;
  readonly #closing = new AbortController();

  constructor({ home, plan, bus, transcript }: StageParts, ground: (stage: Stage) => G) {
    this.home = home;
    this.plan = plan;
    this.bus = bus;
    this.transcript = transcript;
    this.caller = new Caller(bus);
    setMaxListeners(0, this.closing);
    this.children = new Children();
    this.ground = ground(this);
    this.children.onNews((news) => this.ground.hear(news));
    for (const part of [this.children, this.ground]) part.changes.listen(() => this.changes.fire());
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
    const { inherited: last, ...footing } = this.ground.footingFor(plan);
    const input = { ...footing, plan, withoutSecrets: this.plan.withoutSecrets };
    const child = this.children.start(
      { ...input, asleep: footing.survivor ? undefined : asleep },
      key,
      inherited ?? last,
    );
    child.seenIn(this.bus.table);
    return child;
  }

  /** Writes a line to the supervisor's own log, which `logos logs supervisor` shows. */
  log(line: string): void {
    const output = `[logos ${new Date().toISOString()}] ${line}\n`;
    new Logs(this.home.path).add({ id: systemNodes.supervisor, output });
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
    await this.until(() => child.running || child.loaded || child.resting || child.ended);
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
    const awake = nodes.filter((node) => !this.children.get(node)?.resting);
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
}
