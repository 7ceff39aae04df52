// The machine's end of the leader protocol. `ClusterMember` passes `logos:assign` and `logos:watch`
// calls to `Assignments`, which runs each assignment as a child and reports its status. A machine
// never restarts an assignment, because only the leader decides on restarts.

import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { maxTimeoutMs } from "../../protocol/async/deadlines.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { Assignment, ChildSpec } from "../children/child-spec.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { ChildSignal } from "../children/incarnation.ts";
import type { SupervisorContext } from "../context.ts";
import type { RecordedProcess } from "../local/home.ts";
import { startFailureReport } from "../os/os-process.ts";
import { ChangeDetector } from "../status/change-detector.ts";
import type {
  AssignArgs,
  AssignmentStatus,
  MachineStatus,
  MachineSummary,
  StartCommand,
  WatchArgs,
} from "./leader-protocol.ts";

type AssignmentsDeps = Pick<
  SupervisorContext,
  "bus" | "changes" | "children" | "closing" | "startChild" | "systemSpec"
>;

type Tracked = {
  status: AssignmentStatus;
  version: number;
  child?: ChildHandle;
  applied: Set<ChildSignal>;
};

const applySignal: Record<ChildSignal, (child: ChildHandle) => void> = {
  takeOver: (child) => child.takeOver(),
  // The leader times the grace period, and sends SIGTERM when it is over.
  drain: (child) => child.stop(maxTimeoutMs),
  SIGTERM: (child) => child.stop(0),
  SIGKILL: (child) => child.context.location?.process?.signal("SIGKILL"),
};

const maxRememberedEnds = 10_000;

export class Assignments {
  readonly #deps: AssignmentsDeps;
  readonly #summarize: () => MachineSummary;
  readonly #incarnation = uniqueId();
  readonly #tracked = new Map<string, Tracked>();
  /** The tickets of forgotten assignments, so that a repeated start does not run one again. */
  readonly #ended = new BoundedMap<string, true>(maxRememberedEnds);
  /** The tickets of adopted assignments whose process never received the task. */
  readonly #neverStarted = new Set<string>();
  readonly #changes = new ChangeSignal();
  #version = 0;
  #watchCount = 0;

  constructor(deps: AssignmentsDeps, summarize: () => MachineSummary) {
    this.#deps = deps;
    this.#summarize = summarize;
    const detector = new ChangeDetector();
    const review = (): void => {
      if (detector.changed([JSON.stringify(summarize())])) this.#bumpVersion();
    };
    deps.changes.listen(review);
    deps.closing.addEventListener("abort", review);
  }

  /** Returns the specs of the assignments that a killed supervisor left running. */
  specsOf(orphans: RecordedProcess[]): ChildSpec[] {
    const recorded = orphans.flatMap(({ tasks }) => tasks.flatMap(({ plan }) => plan ?? []));
    return recorded.map((spec) => ({
      ...spec,
      launch: () => {
        this.#neverStarted.add(spec.digest ?? "");
        throw new Error("its supervisor died as it began");
      },
    }));
  }

  run(spec: ChildSpec): void {
    const { assignment } = spec;
    if (!assignment) return;
    const tracked = this.#update(assignment, {});
    const child = this.#deps.startChild(spec, { key: assignment.ticket });
    tracked.child = child;
    child.subscribe(() => this.#updateFromChild(tracked, child));
  }

  assign({ shift, orders }: AssignArgs): void {
    for (const { ticket, start, signals } of shift === this.#incarnation ? orders : []) {
      if (start && !this.#tracked.has(ticket) && !this.#ended.has(ticket)) this.#start(start);
      const tracked = this.#tracked.get(ticket);
      for (const signal of signals) {
        if (tracked?.child && !tracked.applied.has(signal)) applySignal[signal](tracked.child);
        tracked?.applied.add(signal);
      }
    }
  }

  async watch({ shift, after: given }: WatchArgs): Promise<MachineStatus> {
    const after = shift === this.#incarnation ? given : -1;
    for (const [ticket, { status, version }] of this.#tracked)
      if (status.end && version <= after) this.#forget(ticket);
    const watchIndex = ++this.#watchCount;
    this.#changes.fire();
    await this.#changes.until(() => this.#version > after || this.#watchCount !== watchIndex);
    const changes = [...this.#tracked.values()].filter(({ version }) => version > after);
    return {
      shift: this.#incarnation,
      version: this.#version,
      lives: changes.map(({ status }) => status),
      ...this.#summarize(),
    };
  }

  #start({ recipe, held, ...assignment }: StartCommand): void {
    const { systemSpec, closing } = this.#deps;
    try {
      const resolved = closing.aborted ? undefined : systemSpec.cluster?.resolveSpec(recipe);
      if (resolved)
        this.run({
          ...resolved,
          restart: "temporary",
          held,
          assignment,
          digest: assignment.ticket,
        });
      else this.#update(assignment, { end: "refused" });
    } catch (error) {
      const end = { exit: { code: 1, signal: null }, output: "" };
      this.#update(assignment, { reports: [startFailureReport(messageOf(error))], end });
    }
  }

  #updateFromChild(tracked: Tracked, child: ChildHandle): void {
    const { location, report, offer, failure } = child.context;
    if (child.ended) return void this.#recordEnd(tracked, child);
    if (!location && !report) return;
    const { withoutSecrets } = this.#deps.systemSpec;
    const masked = failure && { ...failure, message: withoutSecrets(failure.message) };
    const last = masked ? { state: "failed", ready: false, ...report, failure: masked } : report;
    const reports = [report !== offer && offer, last].flatMap((each) => each || []);
    const pid = location?.process?.id?.pid ?? null;
    const same =
      reports.length === tracked.status.reports.length && last === tracked.status.reports.at(-1);
    if (!same || pid !== tracked.status.pid) this.#update(tracked.status, { pid, reports });
  }

  async #recordEnd({ status }: Tracked, child: ChildHandle): Promise<void> {
    const { bus, children, systemSpec } = this.#deps;
    const { spec, exit, output } = child.context;
    void children.remove(status.ticket);
    // These children have no stream to give them a higher epoch. Wait until the row has gone, or
    // the next incarnation would find its id taken.
    if (spec.foreign || spec.kind === "model") {
      const pid = status.reports.at(-1)?.pid ?? status.pid;
      await bus.changes.until(() => {
        const row = bus.table.node(spec.id);
        return row?.pid !== pid || row.machine !== systemSpec.cluster?.settings.machine;
      });
    }
    const end = { exit, output: systemSpec.withoutSecrets(output) };
    this.#update(
      status,
      this.#neverStarted.delete(status.ticket) ? { reports: [], end: "refused" } : { end },
    );
  }

  #update(assignment: Assignment, changes: Partial<AssignmentStatus>): Tracked {
    const status: AssignmentStatus = { pid: null, reports: [], ...assignment, ...changes };
    const tracked = this.#tracked.get(status.ticket) ?? { status, version: 0, applied: new Set() };
    this.#tracked.set(
      status.ticket,
      Object.assign(tracked, { status, version: this.#version + 1 }),
    );
    this.#bumpVersion();
    return tracked;
  }

  #bumpVersion(): void {
    this.#version += 1;
    this.#changes.fire();
  }

  #forget(ticket: string): void {
    this.#tracked.delete(ticket);
    this.#ended.set(ticket, true);
  }
}
