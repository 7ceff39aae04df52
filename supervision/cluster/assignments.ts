import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { maxTimeoutMs } from "../../protocol/async/deadlines.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { ChildSignal } from "../children/incarnation.ts";
import type { ChildSpec } from "../children/machine.ts";
import type { SupervisorContext } from "../context.ts";
import type { RecordedProcess } from "../local/home.ts";
import { startFailureReport } from "../os/os-process.ts";
import { ChangeDetector } from "../status/change-detector.ts";
import type {
  AssignArgs,
  Assignment,
  AssignmentStatus,
  MachineStatus,
  MachineSummary,
  StartCommand,
  WatchArgs,
} from "./leader-protocol.ts";

type Known = {
  view: AssignmentStatus;
  version: number;
  child?: ChildHandle;
  obeyed: Set<ChildSignal>;
};

const obey: Record<ChildSignal, (child: ChildHandle) => void> = {
  takeOver: (child) => child.takeOver(),
  // The leader keeps the time, and says when it is up.
  drain: (child) => child.stop(maxTimeoutMs),
  SIGTERM: (child) => child.stop(0),
  SIGKILL: (child) => child.context.location?.process?.signal("SIGKILL"),
};

const endsRemembered = 10_000;

/** The lives that one machine runs for the leader. Each is a child that is never restarted here. */
export class Assignments {
  readonly #stage: SupervisorContext;
  readonly #standing: () => MachineSummary;
  readonly #shift = uniqueId();
  readonly #known = new Map<string, Known>();
  readonly #ended = new Set<string>();
  /** Adopted ones that their process was never given. */
  readonly #unbegun = new Set<string>();
  readonly #changes = new ChangeSignal();
  #version = 0;
  #watches = 0;

  constructor(stage: SupervisorContext, standing: () => MachineSummary) {
    this.#stage = stage;
    this.#standing = standing;
    const look = new ChangeDetector();
    const review = (): void => {
      if (look.changed([JSON.stringify(standing())])) this.#tell();
    };
    stage.changes.listen(review);
    stage.closing.addEventListener("abort", review);
  }

  /** Of those that a killed supervisor left running. */
  specsOf(survivors: RecordedProcess[]): ChildSpec[] {
    const recorded = survivors.flatMap(({ tasks }) => tasks.flatMap(({ plan }) => plan ?? []));
    return recorded.map((plan) => ({
      ...plan,
      launch: () => {
        this.#unbegun.add(plan.digest ?? "");
        throw new Error("its supervisor died as it began");
      },
    }));
  }

  run(plan: ChildSpec): void {
    const { assignment } = plan;
    if (!assignment) return;
    const known = this.#note(assignment, {});
    const child = this.#stage.startChild(plan, { key: assignment.ticket });
    known.child = child;
    child.subscribe(() => this.#review(known, child));
  }

  assign({ shift, orders }: AssignArgs): void {
    for (const { ticket, start, signals } of shift === this.#shift ? orders : []) {
      if (start && !this.#known.has(ticket) && !this.#ended.has(ticket)) this.#begin(start);
      const known = this.#known.get(ticket);
      for (const signal of signals) {
        if (known?.child && !known.obeyed.has(signal)) obey[signal](known.child);
        known?.obeyed.add(signal);
      }
    }
  }

  async watch({ shift, after: given }: WatchArgs): Promise<MachineStatus> {
    const after = shift === this.#shift ? given : -1;
    for (const [ticket, { view, version }] of this.#known)
      if (view.end && version <= after) this.#forget(ticket);
    const nth = ++this.#watches;
    this.#changes.fire();
    await this.#changes.until(() => this.#version > after || this.#watches !== nth);
    const news = [...this.#known.values()].filter(({ version }) => version > after);
    return {
      shift: this.#shift,
      version: this.#version,
      lives: news.map(({ view }) => view),
      ...this.#standing(),
    };
  }

  #begin({ recipe, held, ...assignment }: StartCommand): void {
    const { plan, closing } = this.#stage;
    try {
      const made = closing.aborted ? undefined : plan.cluster?.resolveSpec(recipe);
      if (made)
        this.run({ ...made, restart: "temporary", held, assignment, digest: assignment.ticket });
      else this.#note(assignment, { end: "refused" });
    } catch (error) {
      const end = { exit: { code: 1, signal: null }, output: "" };
      this.#note(assignment, { reports: [startFailureReport(messageOf(error))], end });
    }
  }

  #review(known: Known, child: ChildHandle): void {
    const { location, report, offer, failure } = child.context;
    if (child.ended) return void this.#end(known, child);
    if (!location && !report) return;
    const { withoutSecrets } = this.#stage.plan;
    const scrubbed = failure && { ...failure, message: withoutSecrets(failure.message) };
    const last = scrubbed
      ? { state: "failed", ready: false, ...report, failure: scrubbed }
      : report;
    const reports = [report !== offer && offer, last].flatMap((each) => each || []);
    const pid = location?.process?.id?.pid ?? null;
    const same = reports.length === known.view.reports.length && last === known.view.reports.at(-1);
    if (!same || pid !== known.view.pid) this.#note(known.view, { pid, reports });
  }

  async #end({ view }: Known, child: ChildHandle): Promise<void> {
    const { bus, children, plan: system } = this.#stage;
    const { spec, exit, output } = child.context;
    void children.remove(view.ticket);
    // These have no stream to give them an epoch, so the next would find the id taken.
    if (spec.foreign || spec.kind === "model") {
      const pid = view.reports.at(-1)?.pid ?? view.pid;
      await bus.changes.until(() => {
        const row = bus.table.node(spec.id);
        return row?.pid !== pid || row.machine !== system.cluster?.settings.machine;
      });
    }
    const end = { exit, output: system.withoutSecrets(output) };
    this.#note(view, this.#unbegun.delete(view.ticket) ? { reports: [], end: "refused" } : { end });
  }

  #note(about: Assignment, news: Partial<AssignmentStatus>): Known {
    const view: AssignmentStatus = { pid: null, reports: [], ...about, ...news };
    const known = this.#known.get(view.ticket) ?? { view, version: 0, obeyed: new Set() };
    this.#known.set(view.ticket, Object.assign(known, { view, version: this.#version + 1 }));
    this.#tell();
    return known;
  }

  #tell(): void {
    this.#version += 1;
    this.#changes.fire();
  }

  #forget(ticket: string): void {
    this.#known.delete(ticket);
    this.#ended.add(ticket);
    const [oldest = ""] = this.#ended;
    if (this.#ended.size > endsRemembered) this.#ended.delete(oldest);
  }
}
