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
  /** If this is not given, the usual ones are made. */
  faults?: Fault[];
  randomFaults: RandomFault[];
  apartMs: number;
  check?: DrillCheck;
  /** Its world is thrown away after it, so no inverse is worth keeping. */
  disposable?: boolean;
  /** The command for one fault, or for the whole drill. */
  replay(fault?: Fault): string;
}

export interface DrillHooks {
  signal?: AbortSignal;
  /** Its costs may still grow. */
  onFault?(fault: FaultReport): void;
  onWarning?(warning: string): void;
}

type Findings = Pick<DrillReport, "sessions" | "violations" | "skipped"> & {
  strikes: Injection[];
  table: Snapshot;
};

/** The most of the usual faults that can fall on one call, or on one turn between its results. */
const roomForUsualFaults = 8;
const checkLimitMs = 5 * 60_000;

export async function runDrill(given: DrillPlan, onlooker: DrillHooks): Promise<DrillReport> {
  const plan = { ...given, settings: asOwnDeployment(given.settings) };
  const { cluster } = plan.settings;
  const made = storing(tmpdir(), () => mkdtempSync(join(tmpdir(), "logos-drill-")));
  const drill = new Drill(plan, onlooker, new Home(made));
  const keepUnless = async (needless: boolean): Promise<string | undefined> => {
    // No system ever had it, as when NATS cannot be reached.
    if (readdirSync(made).length === 0) return void rmSync(made, { recursive: true });
    if (needless && (plan.disposable || !(await hasInverses(drill.transcript)))) {
      rmSync(made, { recursive: true, force: true });
      if (cluster)
        await (await import("../../supervision/cluster/deployment.ts")).removeDeployment(cluster);
      return undefined;
    }
    if (cluster)
      onlooker.onWarning?.(`Its transcripts stay on NATS, under the "name" ${cluster.name}.`);
    return made;
  };
  try {
    const { sessions, violations, skipped, strikes, table } = await drill
      .run()
      .catch(async (error) => {
        if (await keepUnless(true).catch(() => existsSync(made)))
          onlooker.onWarning?.(
            `The drill's home is kept, so that what it did can be undone: ${made}`,
          );
        throw error;
      });
    violations.push(...(await auditStreams(drill.transcript, table)));
    const ok = violations.length === 0;
    const faults = strikes.map((strike) => reportOf(strike, plan));
    const home = await keepUnless(ok);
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

/** On a cluster's NATS, it is a deployment of its own, whose one machine runs every plugin. */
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

function reportOf(strike: Injection, { replay }: DrillPlan): FaultReport {
  const { fault, struck, wasted, lost, redone } = strike;
  const tenths = (ms?: number): number | null => (ms === undefined ? null : +ms.toFixed(1));
  const times = { detectMs: tenths(strike.detectMs), restoreMs: tenths(strike.restoreMs) };
  const costs = { wasted, lost, redone };
  const { action } = fault;
  return { action, fault: formatFault(fault), struck, ...times, ...costs, replay: replay(fault) };
}

/** The life of one drilled system, from its start to the check that nothing of it is left. */
class Drill {
  readonly transcript: Transcript;
  readonly #plan: DrillPlan;
  readonly #onlooker: DrillHooks;
  readonly #home: Home;
  readonly #ended = new AbortController();
  #saboteur: FaultInjector | undefined;

  constructor(plan: DrillPlan, onlooker: DrillHooks, home: Home) {
    this.#plan = plan;
    this.#onlooker = onlooker;
    this.#home = home;
    this.transcript = openTranscript({ home: home.path, cluster: plan.settings.cluster });
  }

  async run(): Promise<Findings> {
    const { settings, faults, randomFaults, allowOutward } = this.#plan;
    const token = randomBytes(32).toString("hex");
    const listener = await IpcChannel.listen<DrillMessage, number>(token, (line) => {
      line.hear = (notice) => this.#hear(notice, () => line.send(notice.n));
    });
    const drilled: Settings = {
      ...withRaisedLimits((faults?.length ?? roomForUsualFaults) + randomFaults.length, settings),
      drill: { url: listener.url, token, outward: allowOutward },
    };
    try {
      // Held as `logos up` holds it, so that a supervisor which is killed is replaced.
      return await this.#attend(
        await Client.open({ home: this.#home, hold: "up", settings: () => drilled }),
      );
    } finally {
      await listener.close();
    }
  }

  #hear(notice: DrillMessage, letGo: () => void): void {
    if ("withheld" in notice && !this.#plan.allowOutward) {
      this.#ended.abort(approvalError(notice.withheld, true));
    }
    if (this.#saboteur && "point" in notice) this.#saboteur.handleHit(notice, letGo);
    else letGo();
  }

  async #attend(client: Client): Promise<Findings> {
    const { signal: asked } = this.#onlooker;
    const signal = AbortSignal.any([this.#ended.signal, ...(asked ? [asked] : [])]);
    let findings: Findings | undefined;
    try {
      findings = await untilAborted(this.#work(client), signal);
      return findings;
    } finally {
      this.#ended.abort();
      await this.#saboteur?.stop();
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
    for (const warning of client.joined.warnings) this.#onlooker.onWarning?.(warning);
    const listed = plan.faults ?? defaultFaults(catalog);
    assertToolsExist(listed, catalog);

    const schedule = new FaultSchedule(listed, plan.randomFaults);
    const workload = new Workload(client, plan);
    const saboteur = new FaultInjector(
      { home: this.#home, bus, catalog, isDone: (node) => workload.isDone(node) },
      schedule,
      { hungMs: longestHungMs(plan.settings), apartMs: plan.apartMs },
      (strike) => this.#onlooker.onFault?.(reportOf(strike, plan)),
    );
    this.#saboteur = saboteur;
    await workload.run(() => schedule.randomLeft > 0, this.#ended.signal);
    await saboteur.finished();
    await saboteur.stop();
    const table = bus.table.snapshot();

    const { counter } = saboteur;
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
    return { sessions, violations, skipped, strikes: counter.injections, table };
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

  /** No later start on this home will do it. */
  async #reverseMounts(client: Client): Promise<void> {
    for (const name of await pluginsWithMountEffects(this.transcript).catch(() => [])) {
      await client.assemble(systemCalls.unmount, { name }).catch((error) => {
        if (!hasCode(error, "unknown_plugin")) this.#onlooker.onWarning?.(messageOf(error));
      });
    }
  }
}
