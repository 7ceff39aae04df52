import { SerialQueue } from "../protocol/async/serial-queue.ts";
import { LogosError } from "../protocol/errors.ts";
import type { Json } from "../protocol/json.ts";
import { systemNodes } from "../protocol/names.ts";
import type { Transcript } from "../store/stream/transcript.ts";
import { Groups } from "./children/groups.ts";
import type { ChildPlan } from "./children/machine.ts";
import type { Stage } from "./context.ts";
import { Assembly, type Followed } from "./plugins/assembly.ts";
import type { AssemblyRecord } from "./plugins/assembly-writer.ts";
import { Trials } from "./plugins/poison-call-isolator.ts";
import { Sessions } from "./sessions/admission.ts";
import { Agenda } from "./sessions/wake-scheduler.ts";
import { ProcessLog } from "./status/process-log.ts";
import { Roster } from "./status/reporter.ts";

/** Decides which plugins and sessions run, whatever they run on. */
export class System {
  readonly stage: Stage;
  readonly assembly: Assembly;
  readonly roster: Roster;
  readonly processLog: ProcessLog;
  readonly sessions: Sessions;
  readonly agenda: Agenda;
  readonly trials: Trials;
  readonly #record: AssemblyRecord;
  readonly #groups: Groups;
  readonly #configuring = new SerialQueue();

  constructor(stage: Stage, record: AssemblyRecord, unsynced: Transcript) {
    this.stage = stage;
    this.#record = record;
    this.assembly = new Assembly(stage, record);
    this.roster = new Roster(stage, record);
    this.processLog = new ProcessLog(stage, this.roster, unsynced);
    this.sessions = new Sessions(stage);
    this.agenda = new Agenda(stage, this.sessions);
    this.trials = new Trials(stage);
    this.#groups = new Groups(stage);
  }

  /** Resolves once each child is running or has failed. Those in `first` are started too. */
  async start(first: ChildPlan[]): Promise<void> {
    const { stage } = this;
    const { observer, model } = stage.plan;
    const own = [...first, observer, ...(model ? [model] : [])];
    const due = await this.assembly.due();
    const plugins = due.filter(({ tentative }) => !tentative).map(({ child }) => child);
    const sessions = (await stage.ground.sessions()).map((id) => stage.plan.harness(id, false));
    await stage.ground.open([...own, ...plugins, ...sessions]);

    // With no wait between them, because a survivor that calls and is not known is told to leave.
    const started = own.map((plan) => stage.start(plan));
    for (const plan of sessions) stage.start(plan);
    await Promise.all([this.assembly.start(due), ...started.map((child) => stage.settled(child))]);
    stage.ground.keepSpares();
  }

  wakePlugin(name: string): void {
    if (this.stage.closing.aborted || this.#groups.restarting(name)) return;
    this.stage.children.get(name)?.send({ type: "wake" });
  }

  /** Replaces a child's process, or revives a child that has failed. */
  async restart(id: string): Promise<void> {
    const { stage } = this;
    const child = stage.children.get(id);
    if (!child && (id === systemNodes.supervisor || id.includes(":"))) {
      const kinds = "a plugin, the model, the router, the observer or a running session";
      throw new LogosError("bad_usage", `Only ${kinds} can be restarted.`);
    }
    if (!child || child.context.plan.kind === "plugin") await this.assembly.restart(id);
    else if (!child.ended) await stage.bounce(child);
    else await stage.settled(stage.start(child.context.plan, { inherited: child.offer }));
    const { failure } = stage.children.get(id) ?? {};
    if (failure) throw new LogosError("provider_failed", `"${id}" has failed: ${failure.message}`);
  }

  /** Follows an edited config. Sessions take their part of it when their process next starts. */
  configure(settings: Json): Promise<Followed[]> {
    return this.#configuring.run(async () => {
      const { stage } = this;
      const before = stage.plan.model?.digest;
      stage.plan = stage.plan.revise(settings);
      stage.ground.keepSpares();
      stage.changes.fire();
      const model = before === stage.plan.model?.digest ? [] : [await this.#replaceModel()];
      return [...model, ...(await this.assembly.follow())];
    });
  }

  async close(): Promise<void> {
    await this.#record.close();
    await this.processLog.close();
  }

  /** A reply that was on its way is asked for again, as after a kill. */
  async #replaceModel(): Promise<Followed> {
    const { stage } = this;
    const { model: name } = systemNodes;
    const old = stage.children.get(name);
    await stage.vacate(name);
    if (!stage.plan.model) {
      await stage.children.remove(name);
      return { name, did: "unmounted" };
    }
    const { failure } = await stage.settled(
      stage.start(stage.plan.model, { inherited: old?.offer }),
    );
    const error = failure && `The model cannot start: ${failure.message}`;
    return { name, did: old ? "swapped" : "mounted", error };
  }
}
