import { SerialQueue } from "../protocol/async/serial-queue.ts";
import { LogosError } from "../protocol/errors.ts";
import type { Json } from "../protocol/json.ts";
import { systemNodes } from "../protocol/names.ts";
import type { Transcript } from "../store/stream/transcript.ts";
import { RestartGroups } from "./children/groups.ts";
import type { ChildSpec } from "./children/machine.ts";
import type { SupervisorContext } from "./context.ts";
import { Assembly, type ConfigChange } from "./plugins/assembly.ts";
import type { AssemblyWriter } from "./plugins/assembly-writer.ts";
import { PoisonCallIsolator } from "./plugins/poison-call-isolator.ts";
import { SessionAdmission } from "./sessions/admission.ts";
import { WakeScheduler } from "./sessions/wake-scheduler.ts";
import { ProcessLog } from "./status/process-log.ts";
import { StatusReporter } from "./status/reporter.ts";

/** Decides which plugins and sessions run, whatever they run on. */
export class System {
  readonly context: SupervisorContext;
  readonly assembly: Assembly;
  readonly reporter: StatusReporter;
  readonly processLog: ProcessLog;
  readonly sessions: SessionAdmission;
  readonly wakeScheduler: WakeScheduler;
  readonly isolator: PoisonCallIsolator;
  readonly #record: AssemblyWriter;
  readonly #groups: RestartGroups;
  readonly #configuring = new SerialQueue();

  constructor(stage: SupervisorContext, record: AssemblyWriter, unsynced: Transcript) {
    this.context = stage;
    this.#record = record;
    this.assembly = new Assembly(stage, record);
    this.reporter = new StatusReporter(stage, record);
    this.processLog = new ProcessLog(stage, this.reporter, unsynced);
    this.sessions = new SessionAdmission(stage);
    this.wakeScheduler = new WakeScheduler(stage, this.sessions);
    this.isolator = new PoisonCallIsolator(stage);
    this.#groups = new RestartGroups(stage);
  }

  /** Resolves once each child is running or has failed. Those in `first` are started too. */
  async start(first: ChildSpec[]): Promise<void> {
    const { context } = this;
    const { observer, model } = context.plan;
    const own = [...first, observer, ...(model ? [model] : [])];
    const due = await this.assembly.prepareStartup();
    const plugins = due.filter(({ tentative }) => !tentative).map(({ child }) => child);
    const sessions = (await context.backend.orphanedSessions()).map((id) =>
      context.plan.harness(id, false),
    );
    await context.backend.open([...own, ...plugins, ...sessions]);

    // With no wait between them, because a survivor that calls and is not known is told to leave.
    const started = own.map((plan) => context.startChild(plan));
    for (const plan of sessions) context.startChild(plan);
    await Promise.all([
      this.assembly.start(due),
      ...started.map((child) => context.waitForStart(child)),
    ]);
    context.backend.keepSpares();
  }

  wakePlugin(name: string): void {
    if (this.context.closing.aborted || this.#groups.isRestarting(name)) return;
    this.context.children.get(name)?.send({ type: "wake" });
  }

  /** Replaces a child's process, or revives a child that has failed. */
  async restart(id: string): Promise<void> {
    const { context } = this;
    const child = context.children.get(id);
    if (!child && (id === systemNodes.supervisor || id.includes(":"))) {
      const kinds = "a plugin, the model, the router, the observer or a running session";
      throw new LogosError("bad_usage", `Only ${kinds} can be restarted.`);
    }
    if (!child || child.context.spec.kind === "plugin") await this.assembly.restart(id);
    else if (!child.ended) await context.restartChild(child);
    else
      await context.waitForStart(
        context.startChild(child.context.spec, { inherited: child.offer }),
      );
    const { failure } = context.children.get(id) ?? {};
    if (failure) throw new LogosError("provider_failed", `"${id}" has failed: ${failure.message}`);
  }

  /** Follows an edited config. Sessions take their part of it when their process next starts. */
  configure(settings: Json): Promise<ConfigChange[]> {
    return this.#configuring.run(async () => {
      const { context } = this;
      const before = context.plan.model?.digest;
      context.plan = context.plan.revise(settings);
      context.backend.keepSpares();
      context.changes.fire();
      const model = before === context.plan.model?.digest ? [] : [await this.#replaceModel()];
      return [...model, ...(await this.assembly.applyConfig())];
    });
  }

  async close(): Promise<void> {
    await this.#record.close();
    await this.processLog.close();
  }

  /** A reply that was on its way is asked for again, as after a kill. */
  async #replaceModel(): Promise<ConfigChange> {
    const { context } = this;
    const { model: name } = systemNodes;
    const old = context.children.get(name);
    await context.stopAndFreeId(name);
    if (!context.plan.model) {
      await context.children.remove(name);
      return { name, did: "unmounted" };
    }
    const { failure } = await context.waitForStart(
      context.startChild(context.plan.model, { inherited: old?.offer }),
    );
    const error = failure && `The model cannot start: ${failure.message}`;
    return { name, did: old ? "swapped" : "mounted", error };
  }
}
