import type { Actor, SnapshotFrom } from "xstate";
import type { Failure } from "../../protocol/errors.ts";
import type { Registry } from "../../protocol/routing/registry.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import { stopGraceMs } from "../os/process-group.ts";
import type { ChildContext, ChildEvent, ChildKind, childMachine } from "./machine.ts";

export type ChildRow = {
  id: string;
  kind: ChildKind | "spare";
  state: string;
  pid: number | null;
  /** In a cluster, the one that it runs on. */
  machine?: string;
  provides: string[];
  waitingFor: string[];
  restarts: number;
  /** For a child that has failed: why, and the last of what it wrote. */
  failure?: string;
  output?: string;
  warnings?: string[];
};

/** Marks a machine in `waitingFor`. No tool's name has a space. */
const machineMark = "machine ";

/** The machine that a row is pinned to, if it waits for that and not for tools. */
export function machineAwaitedBy({ waitingFor }: Pick<ChildRow, "waitingFor">): string | undefined {
  return waitingFor.find((each) => each.startsWith(machineMark))?.slice(machineMark.length);
}

/** A view of one child's statechart. */
export class ChildHandle {
  readonly #actor: Actor<typeof childMachine>;
  readonly #inherited: StatusReport | undefined;
  /** The life of the row that was last reported on its behalf. */
  #seen: string | undefined;
  #wasOnBus = false;

  constructor(actor: Actor<typeof childMachine>, inherited: StatusReport | undefined) {
    this.#actor = actor;
    this.#inherited = inherited;
  }

  /** What callers may wait for. Until it has been ready, that is what its predecessor offered. */
  get offer(): StatusReport | undefined {
    return this.context.offer ?? this.#inherited;
  }

  get snapshot(): SnapshotFrom<typeof childMachine> {
    return this.#actor.getSnapshot();
  }

  get context(): ChildContext {
    return this.snapshot.context;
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

  /** The machine that it is pinned to, while that is not up. */
  get awaitedMachine(): string | undefined {
    return this.context.report?.awaits;
  }

  /** It has no process, and will get none by itself. */
  get parked(): boolean {
    return this.dormant || this.awaitedMachine !== undefined;
  }

  get ended(): boolean {
    return this.snapshot.status === "done";
  }

  /** It ended because the supervisor told it to. */
  get stopped(): boolean {
    return this.snapshot.matches("stopped");
  }

  /** It has not answered the supervisor's last ping. */
  get silent(): boolean {
    return this.context.location?.process?.watchdog.silent === true;
  }

  /** Set once the supervisor has given up on it. For a harness, to finish is no failure. */
  get failure(): Failure | undefined {
    const { value, context } = this.snapshot;
    const lost = value === "failed" || (value === "finished" && context.spec.kind !== "harness");
    // A harness whose link to the supervisor is cut can do its work and leave before it has reported.
    const leftUnheard =
      context.spec.kind === "harness" && context.exit.code === 0 && this.#wasOnBus;
    return lost && !leftUnheard ? context.failure : undefined;
  }

  /** Reports for a program that is not ours, and for a survivor that is too busy to. */
  syncWithTable(table: Registry): void {
    const { spec, incarnation, location, report, orphan } = this.context;
    const row = table.node(spec.id);
    if (!row || !location?.process || row.incarnation === this.#seen) return;
    const { provides, needs, stream, pid } = row;
    this.#wasOnBus ||= pid === location.process.id?.pid;
    const unheard = !report && orphan?.life === incarnation && pid === location.process.id?.pid;
    if (spec.foreign ? row.epoch !== incarnation : !unheard) return;
    this.#seen = row.incarnation;
    const seen = { state: "active", ready: true, waitingFor: [], provides, needs, stream, pid };
    this.send({ type: "seen", report: seen });
  }

  /** Calls `listener` now, and at each step of its chart. */
  subscribe(listener: () => void): void {
    if (!this.ended) this.#actor.subscribe(listener);
    listener();
  }

  send(event: ChildEvent): void {
    if (!this.ended) this.#actor.send(event);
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
    const { spec, location, report, restarts, output } = this.context;
    const own = typeof value === "string" ? value : value.alive;
    const awaited = this.awaitedMachine;
    return {
      id,
      kind: spec.kind,
      state:
        ((this.running || awaited) && report?.state) ||
        (typeof own === "string" ? own : "stopping"),
      ...(location && !location.process
        ? { pid: location.pid, machine: location.machine }
        : { pid: location?.process.id?.pid ?? null }),
      provides: this.offer?.provides?.map(({ name }) => name) ?? [],
      waitingFor: awaited ? [machineMark + awaited] : (report?.waitingFor ?? []),
      restarts,
      ...(report?.warnings?.length && { warnings: report.warnings }),
      ...(this.failure && { failure: this.failure.message, output }),
    };
  }
}
