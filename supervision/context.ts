import { setMaxListeners } from "node:events";
import { ChangeSignal } from "../protocol/async/change-signal.ts";
import type { Bus } from "../protocol/bus/bus.ts";
import { Caller } from "../protocol/calls/caller.ts";
import { LogosError } from "../protocol/errors.ts";
import { systemCalls, systemNodes } from "../protocol/names.ts";
import type { Transcript } from "../store/stream/transcript.ts";
import type { ChildHandle } from "./children/handle.ts";
import type { ChildInput, ChildNotification, ChildSpec } from "./children/machine.ts";
import { ChildRegistry } from "./children/registry.ts";
import type { Home } from "./local/home.ts";
import type { StatusReport } from "./os/control-protocol.ts";
import { stopGraceMs } from "./os/process-group.ts";
import type { SystemSpec } from "./specs.ts";
import { Logs } from "./status/logs.ts";
import type { ProcessRow } from "./status/reporter.ts";

export interface ContextDeps {
  home: Home;
  plan: SystemSpec;
  bus: Bus;
  transcript: Transcript;
}

/** Where one child's lives run, and what is known of those under an earlier supervisor. */
export type Placement = Pick<ChildInput, "pool" | "ping" | "spawnRemote" | "orphan" | "history"> & {
  inherited?: StatusReport;
};

/** What children run on: this machine, or those of a cluster. */
export interface ProcessBackend {
  readonly changes: ChangeSignal;
  readonly machineCount: number;
  /** Those whose harnesses an earlier supervisor left running. */
  orphanedSessions(): Promise<string[]>;
  /** Ends all that it left but these, which are to be started at once. */
  open(wanted: ChildSpec[]): Promise<void>;
  placementFor(plan: ChildSpec): Placement;
  handleNotification(news: ChildNotification): void;
  keepSpares(): void;
  /** Of the processes that are no child's. */
  rows(): ProcessRow[];
}

/** `inherited` is what callers may wait for until it is ready. */
type StartOptions = { key?: string; inherited?: StatusReport } & Pick<ChildInput, "dormantOffer">;

/** The children and the bus, with the ways to wait on them. Every wait ends when Logos stops. */
export class SupervisorContext<G extends ProcessBackend = ProcessBackend> {
  /** Fires when a child, the assembly or the routing table changes. */
  readonly changes = new ChangeSignal();
  readonly children: ChildRegistry;
  readonly backend: G;
  readonly home: Home;
  readonly bus: Bus;
  readonly caller: Caller;
  readonly transcript: Transcript;
  plan: SystemSpec;
  /** Changes to the supervisor's row that the router has not yet confirmed. */
  #announcing = 0;
  readonly #closing = new AbortController();

  constructor(
    { home, plan, bus, transcript }: ContextDeps,
    ground: (stage: SupervisorContext) => G,
  ) {
    this.home = home;
    this.plan = plan;
    this.bus = bus;
    this.transcript = transcript;
    this.caller = new Caller(bus);
    setMaxListeners(0, this.closing);
    this.children = new ChildRegistry();
    this.backend = ground(this);
    this.children.onNews((news) => this.backend.handleNotification(news));
    for (const part of [this.children, this.backend])
      part.changes.listen(() => this.changes.fire());
    bus.changes.listen(() => {
      for (const child of this.children.all()) child.syncWithTable(bus.table);
      this.changes.fire();
    });
  }

  get closing(): AbortSignal {
    return this.#closing.signal;
  }

  close(): void {
    this.#closing.abort(new LogosError("stopping", "Logos is stopping."));
  }

  startChild(
    plan: ChildSpec,
    { key = plan.id, inherited, dormantOffer }: StartOptions = {},
  ): ChildHandle {
    this.closing.throwIfAborted();
    const { inherited: last, ...footing } = this.backend.placementFor(plan);
    const input = { ...footing, spec: plan, withoutSecrets: this.plan.withoutSecrets };
    const child = this.children.start(
      { ...input, dormantOffer: footing.orphan ? undefined : dormantOffer },
      key,
      inherited ?? last,
    );
    child.syncWithTable(this.bus.table);
    return child;
  }

  /** Writes a line to the supervisor's own log, which `logos logs supervisor` shows. */
  log(line: string): void {
    const output = `[logos ${new Date().toISOString()}] ${line}\n`;
    new Logs(this.home.path).add({ id: systemNodes.supervisor, output });
  }

  async untilOrTimeout(limitMs: number, test: () => boolean): Promise<void> {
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
  async waitForStart(child: ChildHandle): Promise<ChildHandle> {
    await this.until(() => child.running || child.loaded || child.parked || child.ended);
    return child;
  }

  /** Stops a child and waits until its id is free. Callers go on waiting for it. */
  async stopAndFreeId(id: string, graceMs?: number): Promise<void> {
    const child = this.children.get(id);
    child?.stop(graceMs);
    await this.until(
      () => child?.ended !== false && this.bus.connected && !this.bus.table.node(id),
    );
  }

  /** Stops a child's process, and starts another. It may be stuck, so it gets no more than a stop would. */
  async restartChild(child: ChildHandle): Promise<void> {
    child.send({ type: "pardon" });
    child.suspend(stopGraceMs);
    child.send({ type: "countRestart" });
    child.send({ type: "wake" });
    await this.waitForStart(child);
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
  async waitForCalls(nodes: string[], timeoutMs: number, signal = this.closing): Promise<void> {
    const { version } = this.bus.table;
    const awake = nodes.filter((node) => !this.children.get(node)?.parked);
    await Promise.allSettled(
      awake.map((node) =>
        this.caller.ask(node, systemCalls.settle, version, { timeoutMs, signal }),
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
