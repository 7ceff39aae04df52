import { maxTimeoutMs } from "../../protocol/async/cancel-token.ts";
import { Pulse } from "../../protocol/async/change-signal.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { Child } from "../children/handle.ts";
import type { Signal } from "../children/incarnation.ts";
import type { ChildPlan } from "../children/machine.ts";
import type { Stage } from "../context.ts";
import type { RecordedProcess } from "../local/home.ts";
import { unstartable } from "../os/os-process.ts";
import { LastLook } from "../status/change-detector.ts";
import type {
  Assignment,
  Bulletin,
  LifeView,
  Orders,
  Standing,
  Start,
  Watch,
} from "./leader-protocol.ts";

type Known = { view: LifeView; version: number; child?: Child; obeyed: Set<Signal> };

const obey: Record<Signal, (child: Child) => void> = {
  takeOver: (child) => child.takeOver(),
  // The leader keeps the time, and says when it is up.
  drain: (child) => child.stop(maxTimeoutMs),
  SIGTERM: (child) => child.stop(0),
  SIGKILL: (child) => child.context.place?.process?.signal("SIGKILL"),
};

const endsRemembered = 10_000;

/** The lives that one machine runs for the leader. Each is a child that is never restarted here. */
export class Assignments {
  readonly #stage: Stage;
  readonly #standing: () => Standing;
  readonly #shift = uniqueId();
  readonly #known = new Map<string, Known>();
  readonly #ended = new Set<string>();
  /** Adopted ones that their process was never given. */
  readonly #unbegun = new Set<string>();
  readonly #changes = new Pulse();
  #version = 0;
  #watches = 0;

  constructor(stage: Stage, standing: () => Standing) {
    this.#stage = stage;
    this.#standing = standing;
    const look = new LastLook();
    const review = (): void => {
      if (look.differs([JSON.stringify(standing())])) this.#tell();
    };
    stage.changes.listen(review);
    stage.closing.addEventListener("abort", review);
  }

  /** Of those that a killed supervisor left running. */
  plansOf(survivors: RecordedProcess[]): ChildPlan[] {
    const recorded = survivors.flatMap(({ tasks }) => tasks.flatMap(({ plan }) => plan ?? []));
    return recorded.map((plan) => ({
      ...plan,
      launch: () => {
        this.#unbegun.add(plan.digest ?? "");
        throw new Error("its supervisor died as it began");
      },
    }));
  }

  run(plan: ChildPlan): void {
    const { assignment } = plan;
    if (!assignment) return;
    const known = this.#note(assignment, {});
    const child = this.#stage.start(plan, { key: assignment.ticket });
    known.child = child;
    child.follow(() => this.#review(known, child));
  }

  assign({ shift, orders }: Orders): void {
    for (const { ticket, start, signals } of shift === this.#shift ? orders : []) {
      if (start && !this.#known.has(ticket) && !this.#ended.has(ticket)) this.#begin(start);
      const known = this.#known.get(ticket);
      for (const signal of signals) {
        if (known?.child && !known.obeyed.has(signal)) obey[signal](known.child);
        known?.obeyed.add(signal);
      }
    }
  }

  async watch({ shift, after: given }: Watch): Promise<Bulletin> {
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

  #begin({ recipe, held, ...assignment }: Start): void {
    const { plan, closing } = this.#stage;
    try {
      const made = closing.aborted ? undefined : plan.cluster?.planFrom(recipe);
      if (made)
        this.run({ ...made, restart: "temporary", held, assignment, digest: assignment.ticket });
      else this.#note(assignment, { end: "refused" });
    } catch (error) {
      const end = { exit: { code: 1, signal: null }, output: "" };
      this.#note(assignment, { reports: [unstartable(messageOf(error))], end });
    }
  }

  #review(known: Known, child: Child): void {
    const { place, report, offer, failure } = child.context;
    if (child.ended) return void this.#end(known, child);
    if (!place && !report) return;
    const { withoutSecrets } = this.#stage.plan;
    const scrubbed = failure && { ...failure, message: withoutSecrets(failure.message) };
    const last = scrubbed
      ? { state: "failed", ready: false, ...report, failure: scrubbed }
      : report;
    const reports = [report !== offer && offer, last].flatMap((each) => each || []);
    const pid = place?.process?.id?.pid ?? null;
    const same = reports.length === known.view.reports.length && last === known.view.reports.at(-1);
    if (!same || pid !== known.view.pid) this.#note(known.view, { pid, reports });
  }

  async #end({ view }: Known, child: Child): Promise<void> {
    const { bus, children, plan: system } = this.#stage;
    const { plan, exit, output } = child.context;
    void children.remove(view.ticket);
    // These have no stream to give them an epoch, so the next would find the id taken.
    if (plan.foreign || plan.kind === "model") {
      const pid = view.reports.at(-1)?.pid ?? view.pid;
      await bus.changes.until(() => {
        const row = bus.table.node(plan.id);
        return row?.pid !== pid || row.machine !== system.cluster?.settings.machine;
      });
    }
    const end = { exit, output: system.withoutSecrets(output) };
    this.#note(view, this.#unbegun.delete(view.ticket) ? { reports: [], end: "refused" } : { end });
  }

  #note(about: Assignment, news: Partial<LifeView>): Known {
    const view: LifeView = { pid: null, reports: [], ...about, ...news };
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
