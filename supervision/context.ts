// The state that the parts of one supervisor share: its children, its bus and its current spec,
// with the operations that need several of them. Each role creates one `SupervisorContext`. Every
// part declares the members that it uses in a `Deps` type, and is given no others.
import { setMaxListeners } from "node:events";
import { ChangeSignal } from "../protocol/async/change-signal.ts";
import type { Bus } from "../protocol/bus/bus.ts";
import { Caller } from "../protocol/calls/caller.ts";
import { LogosError } from "../protocol/errors.ts";
import type { Json } from "../protocol/json.ts";
import { systemCalls, systemNodes } from "../protocol/names.ts";
import type { Transcript } from "../store/stream/transcript.ts";
import type { ChildSpec } from "./children/child-spec.ts";
import type { ChildHandle } from "./children/handle.ts";
import type { ChildInput } from "./children/machine.ts";
import type { ProcessBackend } from "./children/process-backend.ts";
import { ChildRegistry } from "./children/registry.ts";
import type { Home } from "./local/home.ts";
import type { StatusReport } from "./os/control-protocol.ts";
import { stopGraceMs } from "./os/process-group.ts";
import type { SystemSpec } from "./specs.ts";
import { Logs } from "./status/logs.ts";

export interface ContextDeps {
  home: Home;
  systemSpec: SystemSpec;
  bus: Bus;
  transcript: Transcript;
}

/** `inherited` is the offer that callers may wait for until the child is ready. */
type StartOptions = { key?: string; inherited?: StatusReport } & Pick<ChildInput, "dormantOffer">;

export class SupervisorContext<Backend extends ProcessBackend = ProcessBackend> {
  /** Fires when a child, the assembly, the backend or the routing table changes. */
  readonly changes = new ChangeSignal();
  readonly children: ChildRegistry;
  readonly backend: Backend;
  readonly home: Home;
  readonly bus: Bus;
  readonly caller: Caller;
  readonly transcript: Transcript;
  #systemSpec: SystemSpec;
  /** How many changes to the supervisor's row the router has not confirmed yet. */
  #pendingRegistrations = 0;
  readonly #closing = new AbortController();

  constructor(
    { home, systemSpec, bus, transcript }: ContextDeps,
    createBackend: (context: SupervisorContext) => Backend,
  ) {
    this.home = home;
    this.#systemSpec = systemSpec;
    this.bus = bus;
    this.transcript = transcript;
    this.caller = new Caller(bus);
    setMaxListeners(0, this.closing);
    this.children = new ChildRegistry();
    this.backend = createBackend(this);
    this.children.notifications.listen((each) => this.backend.handleNotification(each));
    for (const part of [this.children, this.backend])
      part.changes.listen(() => this.changes.fire());
    bus.changes.listen(() => {
      for (const child of this.children.all()) child.syncWithTable(bus.table);
      this.changes.fire();
    });
  }

  get systemSpec(): SystemSpec {
    return this.#systemSpec;
  }

  /** Switches to the spec for an edited config, and adjusts the number of spares to it. */
  reviseSpec(settings: Json): void {
    this.#systemSpec = this.#systemSpec.revise(settings);
    this.backend.keepSpares();
  }

  /** Aborts when the supervisor begins to stop. */
  get closing(): AbortSignal {
    return this.#closing.signal;
  }

  close(): void {
    this.#closing.abort(new LogosError("stopping", "Logos is stopping."));
  }

  startChild(
    spec: ChildSpec,
    { key = spec.id, inherited, dormantOffer }: StartOptions = {},
  ): ChildHandle {
    this.closing.throwIfAborted();
    const { inherited: last, ...placement } = this.backend.placementFor(spec);
    const input = { ...placement, spec, withoutSecrets: this.#systemSpec.withoutSecrets };
    const child = this.children.start(
      { ...input, dormantOffer: placement.orphan ? undefined : dormantOffer },
      key,
      inherited ?? last,
    );
    child.syncWithTable(this.bus.table);
    return child;
  }

  /** Writes a line to the supervisor's own log, which `logos logs supervisor` shows. */
  log(line: string): void {
    new Logs(this.home.path).note(systemNodes.supervisor, line);
  }

  async untilOrTimeout(limitMs: number, test: () => boolean): Promise<void> {
    let late = false;
    const timer = setTimeout(() => {
      late = true;
      this.changes.fire();
    }, limitMs);
    await this.until(() => late || test()).finally(() => clearTimeout(timer));
  }

  /** Resolves once `test` is true. Rejects if the supervisor begins to stop first. */
  until(test: () => boolean): Promise<void> {
    return this.changes.until(test, this.closing);
  }

  /** Resolves once the child is running, on standby, parked or ended. */
  async waitForStart(child: ChildHandle): Promise<ChildHandle> {
    await this.until(() => child.running || child.loaded || child.parked || child.ended);
    return child;
  }

  /** Stops a child, and waits until its id has left the routing table. Calls to it stay parked. */
  async stopAndFreeId(id: string, graceMs?: number): Promise<void> {
    const child = this.children.get(id);
    child?.stop(graceMs);
    await this.until(
      () => child?.ended !== false && this.bus.connected && !this.bus.table.node(id),
    );
  }

  /**
   * Replaces a child's process. The process may be stuck, so it gets only the usual grace period.
   */
  async restartChild(child: ChildHandle): Promise<void> {
    child.send({ type: "resetIntensity" });
    child.suspend(stopGraceMs);
    child.send({ type: "countRestart" });
    child.send({ type: "wake" });
    await this.waitForStart(child);
  }

  /** Counts a `bus.register` call as pending until the router has answered it. */
  trackRegistration(registered: Promise<void>): void {
    this.#pendingRegistrations += 1;
    // If the router refuses the row, the bus closes, and that fails the supervisor.
    void registered
      .catch(() => {})
      .then(() => {
        this.#pendingRegistrations -= 1;
        this.changes.fire();
      });
  }

  isRegistered(): boolean {
    return this.#pendingRegistrations === 0;
  }

  /** Waits until these nodes have this version of the table, and their running calls have ended. */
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

  /** The longest timeout of any tool call. */
  longestCallMs(): number {
    return this.children
      .of("plugin")
      .flatMap(({ offer }) => offer?.provides ?? [])
      .reduce(
        (most, { timeoutMs = 0 }) => Math.max(most, timeoutMs),
        this.#systemSpec.settings.callTimeoutMs,
      );
  }
}
