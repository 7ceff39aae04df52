// `Drill` is one run of a drill. It starts a system in a scratch home, plays the workload while a
// `FaultInjector` kills and freezes its processes, and stops the system again. `runDrill` turns what it
// finds into a report.

import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import type { ScriptedReply } from "../../actors/model/scripted.ts";
import { untilAborted } from "../../protocol/async/cancel-token.ts";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import type { Snapshot } from "../../protocol/messages.ts";
import { systemCalls } from "../../protocol/names.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import type { Injection } from "../../supervision/faults/execution-counter.ts";
import {
  type DrillMessage,
  type Fault,
  formatFault,
  type Release,
  rootOf,
} from "../../supervision/faults/fault.ts";
import { FaultInjector } from "../../supervision/faults/injector.ts";
import type { RandomFault } from "../../supervision/faults/random-faults.ts";
import { FaultSchedule } from "../../supervision/faults/schedule.ts";
import { processesIn } from "../../supervision/faults/targets.ts";
import type { Home } from "../../supervision/local/home.ts";
import { IpcChannel } from "../../supervision/os/ipc-channel.ts";
import { isAlive } from "../../supervision/os/process-id.ts";
import { shutDown } from "../../supervision/shut-down.ts";
import { Client } from "../client/client.ts";
import { openTranscript } from "../client/storage.ts";
import type { Settings } from "../config/schema.ts";
import type { PlayedSession } from "../steps/played-session.ts";
import { withScript } from "../steps/replies.ts";
import { deployAgent } from "../steps/swap-agent.ts";
import type { TracedCall } from "../steps/trace.ts";
import { pluginsWithMountEffects, recordLosses } from "./evidence.ts";
import {
  assertToolsExist,
  defaultFaults,
  killsInsideTool,
  longestHungMs,
  withRaisedLimits,
} from "./faults.ts";
import type { DrillReset } from "./options.ts";
import type { DrillCheck, DrillReport, FaultReport } from "./report.ts";
import { approvalError, Workload, type WorkloadOptions } from "./workload.ts";

export interface DrillPlan extends WorkloadOptions {
  settings: Settings;
  /** The faults to inject. If this is undefined, `defaultFaults` chooses them. */
  faults?: Fault[];
  randomFaults: RandomFault[];
  /** The faults that are among the steps. */
  stepKills: Fault[];
  /** The steps' own replies, by prompt. If there are any, they take the place of the config's models. */
  replies: Map<string, ScriptedReply[]>;
  apartMs: number;
  check?: DrillCheck;
  reset?: DrillReset;
  /**
   * Whatever the tools touch is deleted after the drill, so the home need not be kept for an undo.
   */
  disposable?: boolean;
  /** Returns the command that repeats the drill, or the drill with only these faults. */
  replay(only?: Fault[]): string;
}

export interface DrillHooks {
  signal?: AbortSignal;
  /** Called after the recovery from each fault. The fault's costs may still grow. */
  onFault?(fault: FaultReport): void;
  /** Called before each run that has only this many of a failure's faults. */
  onShrink?(faults: number): void;
  onWarning?(warning: string): void;
}

type RunHooks = DrillHooks & { onInjection(injection: Injection, calls: TracedCall[]): void };

type Findings = Pick<DrillReport, "sessions" | "violations" | "skipped" | "coverage"> & {
  /** A sentence for each fault that the user named, and that was never injected. */
  neverMade: string[];
  calls: TracedCall[];
  injections: Injection[];
  table: Snapshot;
};

/** The most default faults that can fall on one call, or on one turn between its results. */
const roomForDefaultFaults = 12 + 4 * killsInsideTool;
const checkLimitMs = 5 * 60_000;

/** A drilled system, from its start to the check that none of its processes is left. */
export class Drill {
  readonly transcript: Transcript;
  readonly #plan: DrillPlan;
  readonly #hooks: RunHooks;
  readonly #home: Home;
  readonly #ended = new AbortController();
  #settings: Settings;
  #injector: FaultInjector | undefined;
  #workload: Workload | undefined;

  constructor(plan: DrillPlan, hooks: RunHooks, home: Home) {
    this.#plan = plan;
    this.#hooks = hooks;
    this.#home = home;
    this.#settings = plan.settings;
    this.transcript = openTranscript({ home: home.path, cluster: plan.settings.cluster });
  }

  async run(): Promise<Findings> {
    const { faults, randomFaults, stepKills, sessions, allowOutward } = this.#plan;
    const token = randomBytes(32).toString("hex");
    const listener = await IpcChannel.listen<DrillMessage, Release>(token, (channel) => {
      channel.messages.listen((message) =>
        this.#receive(message, (pause) => channel.send({ n: message.n, pause })),
      );
    });
    const deaths =
      (faults?.length ?? roomForDefaultFaults) + randomFaults.length + stepKills.length * sessions;
    this.#settings = {
      ...withRaisedLimits(deaths, this.#withReplies()),
      drill: { url: listener.url, token, outward: allowOutward },
    };
    try {
      // Keep the system alive as `logos up` does, so that a killed supervisor is replaced.
      return await this.#runAndStop(
        await Client.open({ home: this.#home, hold: "up", settings: () => this.#settings }),
      );
    } finally {
      await listener.close();
    }
  }

  /** The model runs in a process of its own, so the steps' replies reach it as a script's file. */
  #withReplies(): Settings {
    const { settings, replies } = this.#plan;
    if (replies.size === 0) return settings;
    const file = join(this.#home.path, "replies.mjs");
    const table = `const replies = new Map(JSON.parse(${JSON.stringify(JSON.stringify([...replies]))}));`;
    writeFileSync(
      file,
      `${table}\nexport default ({ prompt, round }) => replies.get(prompt)?.[round] ?? "Done.";`,
    );
    return withScript(settings, file);
  }

  #receive(message: DrillMessage, release: (pause?: Release["pause"]) => void): void {
    if ("withheld" in message && !this.#plan.allowOutward) {
      this.#ended.abort(approvalError(message.withheld, true));
    }
    if ("notFound" in message) this.#injector?.counter.recordNotFound(message.notFound);
    if ("harness" in message) this.#workload?.follow(message);
    if ("point" in message && message.point === "after-commit")
      this.#workload?.noteCommit(message.session ?? "");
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
    const listed = plan.faults ?? defaultFaults(catalog, this.#settings, !plan.approvesAll);
    assertToolsExist([...listed, ...plan.stepKills], catalog);

    const schedule = new FaultSchedule(listed, plan.randomFaults);
    const workload = new Workload(
      {
        client,
        plugins: Object.keys(plan.settings.plugins),
        signal: this.#ended.signal,
        onWarning: this.#hooks.onWarning,
        faultCount: () => injector.counter.injections.length,
        kill: async (fault, session) =>
          fault.step === "armed"
            ? schedule.arm(fault, session)
            : injector.injectNow(fault, session),
        swapAgent: (agent) => {
          this.#settings = { ...this.#settings, agent };
          return deployAgent(client, this.#settings);
        },
      },
      plan,
    );
    const callsOf = (session = ""): TracedCall[] =>
      workload.traces.get(rootOf(session))?.calls ?? [];
    const injector: FaultInjector = new FaultInjector(
      {
        home: this.#home,
        bus,
        catalog,
        hosts: workload.hosts,
        isDone: (node) => workload.isDone(node),
      },
      schedule,
      { hungMs: longestHungMs(plan.settings), apartMs: plan.apartMs },
      (injection) => this.#hooks.onInjection(injection, callsOf(injection.session)),
    );
    this.#injector = injector;
    this.#workload = workload;
    await workload.run(() => schedule.randomLeft > 0 && schedule.takesRandomFaults);
    await injector.finished();
    await injector.stop();
    const table = bus.table.snapshot();

    const { counter } = injector;
    const traces = [...workload.traces.values()];
    const sessions = traces.map((trace) => trace.summary());
    const calls = traces.flatMap((trace) => trace.calls);
    recordLosses(calls, counter);
    for (const tool of counter.tools) workload.coverage.addTool(tool);
    const coverage = workload.coverage.report(catalog.tools().map(({ name }) => name));
    const { missed } = schedule;
    const skipped = missed
      .filter(({ fault }) => fault.optional && !fault.unreported)
      .map(({ fault, why }) => ({ action: fault.action, fault: formatFault(fault), reason: why }));
    const neverMade = missed
      .filter(({ fault }) => !fault.optional)
      .map(
        ({ fault, why }) => `The ${fault.action} of ${formatFault(fault)} was never made: ${why}.`,
      );
    if (schedule.randomLeft > 0 && !schedule.takesRandomFaults)
      neverMade.push("The random faults were never made: the work has no model, tool or timer.");
    const { injections } = counter;
    const violations = [
      ...workload.violations,
      ...injections.flatMap(({ fault, violation }) =>
        violation ? [`After the ${fault.action} of ${formatFault(fault)}: ${violation}`] : [],
      ),
      ...counter.violations,
      ...(await this.#checkWorld(client, sessions)),
    ];
    return { sessions, coverage, violations, neverMade, skipped, injections, calls, table };
  }

  async #checkWorld(client: Client, sessions: PlayedSession[]): Promise<string[]> {
    const { check, steps, settings, allowOutward: approved } = this.#plan;
    const checking = async (): Promise<unknown> =>
      check?.({
        sessions: structuredClone(sessions),
        steps: structuredClone(steps),
        folder: settings.folder,
        call: async <Result>(name: string, args = {}, { session }: { session?: string } = {}) => {
          const { effect } = client.caller.catalog.tool(name);
          return (await client.call(name, args, { session, approved }).catch((error) => {
            const needsFlag = !approved && hasCode(error, "approval_required");
            throw needsFlag ? approvalError(name, effect === "outward") : error;
          })) as Result;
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
