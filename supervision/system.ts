// Wires together the parts that decide which plugins and sessions run, whichever backend runs them.
// A standalone supervisor and a cluster's leader each create one `System`. It also handles the
// operations that span those parts: startup, `logos restart` and config edits.

import { SerialQueue } from "../protocol/async/serial-queue.ts";
import { LogosError } from "../protocol/errors.ts";
import type { Json } from "../protocol/json.ts";
import { sessionAt, systemNodes } from "../protocol/names.ts";
import type { Transcript } from "../store/stream/transcript.ts";
import type { ChildSpec } from "./children/child-spec.ts";
import { RestartGroups } from "./children/groups.ts";
import type { SupervisorContext } from "./context.ts";
import { Forgetter } from "./forgetting/forgetter.ts";
import { ModelNodes } from "./model-nodes.ts";
import { Assembly, type ConfigChange } from "./plugins/assembly.ts";
import type { AssemblyWriter } from "./plugins/assembly-writer.ts";
import { PoisonCallIsolator } from "./plugins/poison-call-isolator.ts";
import { Schedules } from "./schedules/schedules.ts";
import { SessionAdmission } from "./sessions/admission.ts";
import { SpendingLedger } from "./sessions/spending-ledger.ts";
import { WakeScheduler } from "./sessions/wake-scheduler.ts";
import { ProcessLog } from "./status/process-log.ts";
import type { ProcessRow } from "./status/process-row.ts";
import { StatusReporter } from "./status/reporter.ts";
import { systemWarnings } from "./status/warnings.ts";
import { Harnesses } from "./workers/harnesses.ts";

export class System {
  readonly assembly: Assembly;
  readonly reporter: StatusReporter;
  readonly processLog: ProcessLog;
  readonly harnesses: Harnesses;
  readonly sessions: SessionAdmission;
  readonly wakeScheduler: WakeScheduler;
  readonly ledger: SpendingLedger;
  readonly schedules: Schedules;
  readonly isolator: PoisonCallIsolator;
  readonly forgetter: Forgetter;
  readonly models: ModelNodes;
  readonly #context: SupervisorContext;
  readonly #assemblyWriter: AssemblyWriter;
  readonly #groups: RestartGroups;
  readonly #configQueue = new SerialQueue();

  /** `epoch` is above that of every earlier supervisor whose children may still be running. */
  constructor(
    context: SupervisorContext,
    assemblyWriter: AssemblyWriter,
    unsynced: Transcript,
    epoch: number,
  ) {
    this.#context = context;
    this.#assemblyWriter = assemblyWriter;
    this.assembly = new Assembly(context, assemblyWriter);
    this.harnesses = new Harnesses(context, epoch);
    this.reporter = new StatusReporter(context, assemblyWriter);
    this.processLog = new ProcessLog(
      context,
      { reporter: this.reporter, harnesses: this.harnesses },
      unsynced,
    );
    this.sessions = new SessionAdmission(context, this.harnesses);
    this.wakeScheduler = new WakeScheduler(context, this.sessions, this.harnesses);
    this.ledger = new SpendingLedger(context.transcript);
    this.schedules = new Schedules(context);
    this.isolator = new PoisonCallIsolator(context);
    const { assembly, processLog, sessions, harnesses } = this;
    this.forgetter = new Forgetter(context, {
      assembly,
      processLog,
      harnesses,
      remover: sessions.remover,
      schedules: this.schedules,
    });
    this.#groups = new RestartGroups(context);
    this.models = new ModelNodes(context);
  }

  /** Resolves once each child is running or has failed. */
  async start(extraCore: ChildSpec[]): Promise<void> {
    const context = this.#context;
    const { observer, model } = context.systemSpec;
    const core = [...extraCore, observer, ...(model ? [model] : [])];
    const startup = await this.assembly.prepareStartup();
    const plugins = startup.filter(({ tentative }) => !tentative).map(({ child }) => child);
    const workers = (await context.backend.orphanedWorkers()).map((id) =>
      context.systemSpec.worker({ id, epoch: 0, isExclusive: false }),
    );
    const otherModels = this.models.specsForMachines();
    await context.backend.open([...core, ...otherModels, ...plugins, ...workers]);

    // `startChild` adopts an orphan if there is one. Nothing is awaited between these starts, because
    // an orphan that connects before it is adopted is told to leave.
    const started = core.map((spec) => context.startChild(spec));
    this.models.start(otherModels);
    this.harnesses.adopt(workers);
    await Promise.all([
      this.assembly.start(startup),
      ...started.map((child) => context.waitForStart(child)),
    ]);
    context.backend.keepSpares();
  }

  warnings(): string[] {
    return systemWarnings(this.#context, this.#assemblyWriter, this.reporter.rows());
  }

  wakePlugin(name: string): void {
    if (this.#context.closing.aborted || this.#groups.isRestarting(name)) return;
    this.#context.children.get(name)?.send({ type: "wake" });
  }

  /**
   * Replaces a child's process or a session's harness, or starts a failed child again, and returns its
   * row. `model` means every model node.
   */
  async restart(id: string): Promise<ProcessRow | undefined> {
    const others = id === systemNodes.model ? this.models.idsOnMachines() : [];
    // Calls avoid another machine's node that fails, so only its row and a warning report that.
    const restartingOthers = Promise.allSettled(others.map((each) => this.#restartOne(each)));
    return this.#restartOne(id).finally(() => restartingOthers);
  }

  async #restartOne(id: string): Promise<ProcessRow | undefined> {
    const context = this.#context;
    const harness = this.harnesses.get(sessionAt(id) ?? "");
    if (harness?.isAdmitted) {
      await this.harnesses.restart(harness);
      const { failure } = harness.outcome ?? {};
      if (failure)
        throw new LogosError("provider_failed", `"${id}" has failed: ${failure.message}`);
      return harness.row();
    }
    const child = context.children.get(id);
    if (child?.context.spec.kind === "worker") {
      // Its sessions move to other workers, and a new one starts when a session needs it.
      await context.children.remove(id);
      return child.row(id);
    }
    if (!child && (id === systemNodes.supervisor || id.includes(":"))) {
      const kinds = "a plugin, the model, the router, the observer, a worker or a running session";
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
    return this.reporter.rows().find((row) => row.id === id);
  }

  /** Applies an edited config. A session gets the new settings when its harness next starts. */
  configure(settings: Json): Promise<ConfigChange[]> {
    return this.#configQueue.run(async () => {
      const context = this.#context;
      const before = context.systemSpec.model?.digest;
      context.reviseSpec(settings);
      context.changes.fire();
      const model =
        before === context.systemSpec.model?.digest ? [] : [await this.models.replace()];
      return [...model, ...(await this.assembly.applyConfig())];
    });
  }

  async close(): Promise<void> {
    await this.forgetter.close();
    await this.ledger.close();
    await this.schedules.close();
    await this.#assemblyWriter.close();
    await this.processLog.close();
  }
}
