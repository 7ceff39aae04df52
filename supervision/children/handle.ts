import type { Actor, SnapshotFrom } from "xstate";
import type { Failure } from "../../protocol/errors.ts";
import { isHookName } from "../../protocol/hooks.ts";
import type { Registry } from "../../protocol/routing/registry.ts";
import { erasedFailure } from "../../store/system/process-entries.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import { stopGraceMs } from "../os/process-group.ts";
import { type ChildRow, machineMark } from "../status/process-row.ts";
import type { ChildContext, ChildEvent, childMachine } from "./machine.ts";

/**
 * Wraps one child's `childMachine` actor, with getters for its state and methods for its events.
 */
export class ChildHandle {
  readonly #actor: Actor<typeof childMachine>;
  readonly #inherited: StatusReport | undefined;
  /** The incarnation in the routing table row from which `syncWithTable` last made a report. */
  #reportedIncarnation: string | undefined;

  /** Set during `whileDormant`. `woken` means that a `wake` is waiting for it to end. */
  #keptDormant: { woken: boolean } | undefined;
  /** Takes the place of an ended child's context, which its statechart can no longer change. */
  #erasedContext: ChildContext | undefined;

  constructor(actor: Actor<typeof childMachine>, inherited: StatusReport | undefined) {
    this.#actor = actor;
    this.#inherited = inherited;
  }

  /** The tools that callers may wait for. Until the child is ready, they are its predecessor's. */
  get offer(): StatusReport | undefined {
    return this.context.offer ?? this.#inherited;
  }

  get snapshot(): SnapshotFrom<typeof childMachine> {
    return this.#actor.getSnapshot();
  }

  get context(): ChildContext {
    return this.#erasedContext ?? this.snapshot.context;
  }

  get running(): boolean {
    return this.snapshot.matches({ alive: "running" });
  }

  get loaded(): boolean {
    return this.snapshot.matches({ alive: "loaded" });
  }

  get dormant(): boolean {
    return this.snapshot.matches("dormant");
  }

  /** The machine that the child is pinned to, while that machine is not up. */
  get awaitedMachine(): string | undefined {
    return this.context.report?.awaits;
  }

  /**
   * Whether the child has no process, and will get none until it is woken or its machine comes up.
   */
  get parked(): boolean {
    return this.dormant || this.awaitedMachine !== undefined;
  }

  get ended(): boolean {
    return this.snapshot.status === "done";
  }

  /** Whether the child has been asked to stop, or has ended. */
  get stopping(): boolean {
    return this.ended || this.context.next !== undefined;
  }

  /** Whether the child ended because the supervisor stopped it. */
  get stopped(): boolean {
    return this.snapshot.matches("stopped");
  }

  /** Whether the child has left the supervisor's last ping unanswered. */
  get silent(): boolean {
    return this.context.location?.process?.watchdog.silent === true;
  }

  /** Why the supervisor gave up on the child, if it did. */
  get failure(): Failure | undefined {
    const { value } = this.snapshot;
    return value === "failed" || value === "finished" ? this.context.failure : undefined;
  }

  /** The child's pid, and in a cluster its machine. */
  get place(): Pick<ChildRow, "pid" | "machine"> {
    const { location } = this.context;
    return location && !location.process
      ? { pid: location.pid, machine: location.machine }
      : { pid: location?.process.id?.pid ?? null };
  }

  /**
   * Makes a status report from the child's row in the routing table. A Python or Go program never
   * sends reports, and an adopted orphan may be too busy to send one.
   */
  syncWithTable(table: Registry): void {
    const { spec, incarnation, location, report, orphan } = this.context;
    const row = table.node(spec.id);
    if (!row || !location?.process || row.incarnation === this.#reportedIncarnation) return;
    const { provides, needs, stream, pid } = row;

    const unreported = !report && orphan?.life === incarnation && pid === location.process.id?.pid;
    if (spec.foreign ? row.epoch !== incarnation : !unreported) return;
    this.#reportedIncarnation = row.incarnation;
    const fromRow = { state: "active", ready: true, waitingFor: [], provides, needs, stream, pid };
    this.send({ type: "seen", report: fromRow });
  }

  /** Calls `listener` now, and after each transition of the child's statechart. */
  subscribe(listener: () => void): void {
    if (!this.ended) this.#actor.subscribe(listener);
    listener();
  }

  send(event: ChildEvent): void {
    if (event.type === "wake" && this.#keptDormant) this.#keptDormant.woken = true;
    else if (!this.ended) this.#actor.send(event);
  }

  /** Runs `work` on a dormant child, and delays any `wake` until it has ended. */
  async whileDormant<T>(work: () => Promise<T>): Promise<T> {
    const kept = { woken: false };
    this.#keptDormant = kept;
    try {
      return await work();
    } finally {
      this.#keptDormant = undefined;
      if (kept.woken) this.send({ type: "wake" });
    }
  }

  /** Drops the child's last output, and the message of its failure, which may quote that output. */
  eraseOutput(): void {
    const { context } = this;
    // A plugin that could not be loaded has had no call, and its message says what to put right.
    const { code = "bad_config" } = context.failure ?? {};
    const failure = code === "bad_config" ? context.failure : { code, message: erasedFailure };
    if (this.ended) this.#erasedContext = { ...context, output: "", failure };
    else this.send({ type: "eraseOutput", failure });
  }

  takeOver(): this {
    this.send({ type: "takeOver" });
    return this;
  }

  suspend(graceMs: number): void {
    this.send({ type: "suspend", graceMs });
  }

  stop(graceMs = stopGraceMs): void {
    this.send({ type: "stop", graceMs });
  }

  row(id: string): ChildRow {
    const { value } = this.snapshot;
    const { spec, report, restarts, output } = this.context;
    const own = typeof value === "string" ? value : value.alive;
    const awaited = this.awaitedMachine;
    return {
      id,
      kind: spec.kind,
      state:
        ((this.running || awaited) && report?.state) ||
        (typeof own === "string" ? own : "stopping"),
      ...this.place,
      provides:
        this.offer?.provides?.map(({ name }) => name).filter((name) => !isHookName(name)) ?? [],
      waitingFor: awaited ? [machineMark + awaited] : (report?.waitingFor ?? []),
      restarts,
      ...(report?.warnings?.length && { warnings: report.warnings }),
      ...(this.failure && { failure: this.failure.message, output }),
    };
  }
}
