// Runs a drill: starts a system in a scratch home, runs the workload while a `FaultInjector` kills
// and freezes its processes, then audits the streams. `logos drill` and `drill()` call `runDrill`
// with a plan. The injector and the audit are in `supervision/faults/`.
import { randomBytes } from "node:crypto";
import { existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { untilAborted } from "../../protocol/async/cancel-token.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import type { Snapshot } from "../../protocol/messages.ts";
import { systemCalls } from "../../protocol/names.ts";
import { storing } from "../../store/stream/storage-error.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { auditStreams } from "../../supervision/faults/audit.ts";
import type { Injection } from "../../supervision/faults/execution-counter.ts";
import { type DrillMessage, type Fault, formatFault } from "../../supervision/faults/fault.ts";
import { FaultInjector } from "../../supervision/faults/injector.ts";
import type { RandomFault } from "../../supervision/faults/random-faults.ts";
import { FaultSchedule } from "../../supervision/faults/schedule.ts";
import { processesIn } from "../../supervision/faults/targets.ts";
import { Home } from "../../supervision/local/home.ts";
import { IpcChannel } from "../../supervision/os/ipc-channel.ts";
import { isAlive } from "../../supervision/os/process-id.ts";
import { shutDown } from "../../supervision/shut-down.ts";
import { Client } from "../client/client.ts";
import { openTranscript } from "../client/storage.ts";
import type { Settings } from "../config/schema.ts";
import { drilledCallsOf, hasInverses, pluginsWithMountEffects } from "./evidence.ts";
import { assertToolsExist, defaultFaults, longestHungMs, withRaisedLimits } from "./faults.ts";
import type { DrillCheck, DrilledSession, DrillReport, FaultReport } from "./report.ts";
import { approvalError, Workload, type WorkloadOptions } from "./workload.ts";

export interface DrillPlan extends WorkloadOptions {
  settings: Settings;
  /** The faults to inject. If this is undefined, `defaultFaults` chooses them. */
  faults?: Fault[];
  randomFaults: RandomFault[];
  apartMs: number;
  check?: DrillCheck;
  /**
   * Whatever the tools touch is deleted after the drill, so the home need not be kept for an undo.
   */
  disposable?: boolean;
  /** Returns the command that repeats one fault, or the whole drill. */
  replay(fault?: Fault): string;
}

export interface DrillHooks {
  signal?: AbortSignal;
  /** Called after the recovery from each fault. The fault's costs may still grow. */
  onFault?(fault: FaultReport): void;
  onWarning?(warning: string): void;
}

type Findings = Pick<DrillReport, "sessions" | "violations" | "skipped"> & {
  injections: Injection[];
  table: Snapshot;
};

/** The most default faults that can fall on one call, or on one turn between its results. */
const roomForDefaultFaults = 8;
const checkLimitMs = 5 * 60_000;

export async function runDrill(given: DrillPlan, hooks: DrillHooks): Promise<DrillReport> {
  const plan = { ...given, settings: asOwnDeployment(given.settings) };
  const { cluster } = plan.settings;
  const made = storing(tmpdir(), () => mkdtempSync(join(tmpdir(), "logos-drill-")));
  const drill = new Drill(plan, hooks, new Home(made));
  const cleanUpHome = async (mayRemove: boolean): Promise<string | undefined> => {
    // The home is empty if no system ever started, as when NATS cannot be reached.
    if (readdirSync(made).length === 0) return void rmSync(made, { recursive: true });
    if (mayRemove && (plan.disposable || !(await hasInverses(drill.transcript)))) {
      rmSync(made, { recursive: true, force: true });
      if (cluster)
        await (await import("../../supervision/cluster/deployment.ts")).removeDeployment(cluster);
      return undefined;
    }
    if (cluster)
      hooks.onWarning?.(`Its transcripts stay on NATS, under the "name" ${cluster.name}.`);
    return made;
  };
  try {
    const { sessions, violations, skipped, injections, table } = await drill
      .run()
      .catch(async (error) => {
        if (await cleanUpHome(true).catch(() => existsSync(made)))
          hooks.onWarning?.(`The drill's home is kept, so that what it did can be undone: ${made}`);
        throw error;
      });
    violations.push(...(await auditStreams(drill.transcript, table)));
    const ok = violations.length === 0;
    const faults = injections.map((injection) => reportOf(injection, plan));
    const home = await cleanUpHome(ok);
    return {
      ok,
      violations,
      faults,
      skipped,
      sessions,
      replay: plan.replay(),
      ...(home && { home }),
    };
  } finally {
    await drill.transcript.close();
  }
}

/** Puts a drill on a cluster's NATS in its own deployment, whose one machine runs every plugin. */
function asOwnDeployment(settings: Settings): Settings {
  const { cluster, plugins } = settings;
  if (!cluster) return settings;
  const unpinned = Object.entries(plugins).map(([name, plugin]) => [
    name,
    "machine" in plugin ? { ...plugin, machine: cluster.machine } : plugin,
  ]);
  const name = `drill-${uniqueId()}`;
  return { ...settings, cluster: { ...cluster, name }, plugins: Object.fromEntries(unpinned) };
}

function reportOf(injection: Injection, { replay }: DrillPlan): FaultReport {
  const { fault, struck, wasted, lost, redone } = injection;
  const tenths = (ms?: number): number | null => (ms === undefined ? null : +ms.toFixed(1));
  const times = { detectMs: tenths(injection.detectMs), restoreMs: tenths(injection.restoreMs) };
  const costs = { wasted, lost, redone };
  const { action } = fault;
  return { action, fault: formatFault(fault), struck, ...times, ...costs, replay: replay(fault) };
}

/** A drilled system, from its start to the check that none of its processes is left. */
class Drill {
  readonly transcript: Transcript;
  readonly #plan: DrillPlan;
  readonly #hooks: DrillHooks;
  readonly #home: Home;
  readonly #ended = new AbortController();
  #injector: FaultInjector | undefined;
  #workload: Workload | undefined;

  constructor(plan: DrillPlan, hooks: DrillHooks, home: Home) {
    this.#plan = plan;
    this.#hooks = hooks;
    this.#home = home;
    this.transcript = openTranscript({ home: home.path, cluster: plan.settings.cluster });
  }

  async run(): Promise<Findings> {
    const { settings, faults, randomFaults, allowOutward } = this.#plan;
    const token = randomBytes(32).toString("hex");
    const listener = await IpcChannel.listen<DrillMessage, number>(token, (channel) => {
      channel.messages.listen((message) => this.#receive(message, () => channel.send(message.n)));
    });
    const drilled: Settings = {
      ...withRaisedLimits((faults?.length ?? roomForDefaultFaults) + randomFaults.length, settings),
      drill: { url: listener.url, token, outward: allowOutward },
    };
    try {
      // Keep the system alive as `logos up` does, so that a killed supervisor is replaced.
      return await this.#runAndStop(
        await Client.open({ home: this.#home, hold: "up", settings: () => drilled }),
      );
    } finally {
      await listener.close();
    }
  }

  #receive(message: DrillMessage, release: () => void): void {
    if ("withheld" in message && !this.#plan.allowOutward) {
      this.#ended.abort(approvalError(message.withheld, true));
    }
    if ("harness" in message) this.#workload?.follow(message);
    if (this.#injector && "point" in message) this.#injector.handleHit(message, release);
    else release();
  }

  async #runAndStop(client: Client): Promise<Findings> {
    const { signal: asked } = this.#hooks;
    const signal = AbortSignal.any([this.#ended.signal, ...(asked ? [asked] : [])]);
    let findings: Findings | undefined;
    try {
      findings = await untilAborted(this.#work(client), signal);
      return findings;
    } finally {
      this.#ended.abort();
      await this.#injector?.stop();
      await this.#reverseMounts(client);
      const last = processesIn(this.#home.record());
      await client.close();
      await shutDown(this.#home);
      for (const { pid } of last.filter(isAlive)) {
        findings?.violations.push(`Process ${pid} outlived the system.`);
      }
    }
  }

  async #work(client: Client): Promise<Findings> {
    const plan = this.#plan;
    const { bus, caller } = client;
    const { catalog } = caller;
    const broken = (await client.processes()).find(({ failure }) => failure);
    if (broken) throw new LogosError("bad_config", `"${broken.id}" has failed: ${broken.failure}`);
    for (const warning of client.joined.warnings) this.#hooks.onWarning?.(warning);
    const listed = plan.faults ?? defaultFaults(catalog);
    assertToolsExist(listed, catalog);

    const schedule = new FaultSchedule(listed, plan.randomFaults);
    const workload = new Workload(client, plan);
    const injector = new FaultInjector(
      {
        home: this.#home,
        bus,
        catalog,
        hosts: workload.hosts,
        isDone: (node) => workload.isDone(node),
      },
      schedule,
      { hungMs: longestHungMs(plan.settings), apartMs: plan.apartMs },
      (injection) => this.#hooks.onFault?.(reportOf(injection, plan)),
    );
    this.#injector = injector;
    this.#workload = workload;
    await workload.run(() => schedule.randomLeft > 0, this.#ended.signal);
    await injector.finished();
    await injector.stop();
    const table = bus.table.snapshot();

    const { counter } = injector;
    const sessions: DrilledSession[] = [];
    for (const [id, text] of workload.answers) {
      sessions.push({ id, text, calls: await drilledCallsOf(this.transcript, id, counter) });
    }
    const { missed } = schedule;
    const skipped = missed
      .filter(({ fault }) => fault.optional)
      .map(({ fault, why }) => ({ action: fault.action, fault: formatFault(fault), reason: why }));
    const violations = [
      ...workload.violations,
      ...counter.injections.flatMap(({ fault, violation }) =>
        violation ? [`After the ${fault.action} of ${formatFault(fault)}: ${violation}`] : [],
      ),
      ...counter.violations,
      ...missed
        .filter(({ fault }) => !fault.optional)
        .map(
          ({ fault, why }) =>
            `The ${fault.action} of ${formatFault(fault)} was never made: ${why}.`,
        ),
      ...(await this.#checkWorld(client, sessions)),
    ];
    return { sessions, violations, skipped, injections: counter.injections, table };
  }

  async #checkWorld(client: Client, sessions: DrilledSession[]): Promise<string[]> {
    const { check, settings, allowOutward: approved } = this.#plan;
    const checking = async (): Promise<unknown> =>
      check?.({
        sessions: structuredClone(sessions),
        folder: settings.folder,
        call: async <Result>(name: string, args = {}, { session }: { session?: string } = {}) => {
          const { approval, effect } = client.caller.catalog.tool(name);
          if (approval && !approved) throw approvalError(name, effect === "outward");
          return (await client.call(name, args, { session, approved })) as Result;
        },
      });
    try {
      const verdict = await untilAborted(checking(), AbortSignal.timeout(checkLimitMs));
      return verdict === false ? ["The check of the world returned false."] : [];
    } catch (error) {
      return [`The check of the world failed: ${messageOf(error)}`];
    }
  }

  /** Reverses the plugins' mount effects, because no later start on this home will. */
  async #reverseMounts(client: Client): Promise<void> {
    for (const name of await pluginsWithMountEffects(this.transcript).catch(() => [])) {
      await client.assemble(systemCalls.unmount, { name }).catch((error) => {
        if (!hasCode(error, "unknown_plugin")) this.#hooks.onWarning?.(messageOf(error));
      });
    }
  }
}
