// Decides when a running system applies retention and finishes erasures. `System` has one
// `Forgetter`, which also answers `logos:gc` and `logos:erase`. All of that work runs one job at a
// time, since two jobs could rewrite the same stream from different readings of it.
import { backoffMs } from "../../protocol/async/backoff.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { messageOf } from "../../protocol/errors.ts";
import { lastErasure } from "../../store/system/removals.ts";
import type { SupervisorContext } from "../context.ts";
import type { Retention } from "../specs.ts";
import type { ErasureRequest } from "./erasure.ts";
import type { ErasureReport } from "./erasure-report.ts";
import type { GcReport } from "./retention.ts";
import type { RunningParts, RunningSystemDeps } from "./running-system.ts";
import type { ForgettingSystem } from "./system.ts";

/** The arguments of `logos:gc`. Without `retention`, the running system's applies. */
export type GcArgs = { retention?: Retention; dryRun?: boolean };

type ForgetterDeps = RunningSystemDeps & Pick<SupervisorContext, "log">;

/** Passes are a tenth of the shortest time in `retention` apart, within these bounds. */
const minIntervalMs = 1000;
const maxIntervalMs = 3_600_000;
const firstRetryMs = 1000;
const longestRetryMs = 600_000;
/** How long a client's join waits for an erasure that an earlier supervisor left unfinished. */
const joinWaitMs = 20_000;

// These are loaded when they are first needed, so that a system which forgets nothing starts no slower.
const erasure = () => import("./erasure.ts");
const retention = () => import("./retention.ts");

export class Forgetter {
  readonly #deps: ForgetterDeps;
  readonly #parts: RunningParts;
  readonly #jobs = new SerialQueue();
  #resumed: Promise<void> | undefined;
  /** The `retention` that `#passTimer` was set for. */
  #scheduledFor: Retention | undefined;
  #passTimer: NodeJS.Timeout | undefined;
  #retryTimer: NodeJS.Timeout | undefined;
  #lastProblems = "";
  /** The sessions of the last erasure that was finished with no request, for the report if it is repeated. */
  #lastFinished: string[] = [];

  constructor(deps: ForgetterDeps, parts: RunningParts) {
    this.#deps = deps;
    this.#parts = parts;
  }

  /**
   * Runs at every change while the system is active. Retention applies by itself only while the
   * system is `serving`, so that it never slows a single `logos run`.
   */
  reconcile(serving: boolean): void {
    void this.resume();
    const wanted = serving ? this.#deps.systemSpec.retention : undefined;
    if (wanted === this.#scheduledFor) return;
    this.#scheduledFor = wanted;
    this.#schedulePass(minIntervalMs);
  }

  /** Finishes an earlier supervisor's erasure, once. Resolves when that has ended or takes too long. */
  resume(): Promise<void> {
    if (this.#resumed) return this.#resumed;
    this.#resumed = new Promise((resolve) => {
      const late = setTimeout(resolve, joinWaitMs).unref();
      void this.#finishErasure(0).then(() => resolve(clearTimeout(late)));
    });
    return this.#resumed;
  }

  async erase(request: ErasureRequest): Promise<ErasureReport> {
    try {
      return await this.#run(async (system) =>
        (await erasure()).eraseSessions(system, request, this.#lastFinished),
      );
    } catch (error) {
      this.#retryErasure(1);
      throw error;
    }
  }

  gc({ retention: given, dryRun }: GcArgs): Promise<GcReport> {
    const rules = given ?? this.#deps.systemSpec.retention ?? {};
    return this.#run(async (system) => {
      const { applyRetention, previewRetention } = await retention();
      return dryRun ? previewRetention(system, rules) : applyRetention(system, rules, true);
    });
  }

  /** Resolves once no job is writing. A job ends at its next step when the system begins to stop. */
  async close(): Promise<void> {
    clearTimeout(this.#passTimer);
    clearTimeout(this.#retryTimer);
    await this.#jobs.drained();
  }

  #run<T>(job: (system: ForgettingSystem) => Promise<T>): Promise<T> {
    return this.#jobs.run(async () => {
      this.#deps.closing.throwIfAborted();
      const { RunningSystem } = await import("./running-system.ts");
      return job(new RunningSystem(this.#deps, this.#parts));
    });
  }

  async #finishErasure(failures: number): Promise<void> {
    const deps = this.#deps;
    try {
      if (!(await lastErasure(deps.transcript))?.unfinished) return;
      await this.#run(async (system) => {
        this.#lastFinished = await (await erasure()).finishErasure(system);
      });
    } catch (error) {
      if (deps.closing.aborted) return;
      if (failures === 0) deps.log(messageOf(error));
      this.#retryErasure(failures + 1);
    }
  }

  #retryErasure(failures: number): void {
    clearTimeout(this.#retryTimer);
    const delayMs = backoffMs(failures, firstRetryMs, longestRetryMs);
    this.#retryTimer = setTimeout(() => void this.#finishErasure(failures), delayMs).unref();
  }

  #schedulePass(delayMs: number): void {
    const rules = this.#scheduledFor;
    clearTimeout(this.#passTimer);
    if (!rules || this.#deps.closing.aborted) return;
    this.#passTimer = setTimeout(() => void this.#pass(rules), delayMs).unref();
  }

  async #pass(rules: Retention): Promise<void> {
    const deps = this.#deps;
    const problems = await this.#run(async (system) =>
      (await retention()).applyRetention(system, rules, false),
    ).then(
      (report) => report.problems.join(" "),
      (error) => (deps.closing.aborted ? "" : messageOf(error)),
    );
    if (problems && problems !== this.#lastProblems) deps.log(`Retention: ${problems}`);
    this.#lastProblems = problems;
    const shortestMs = Math.min(...Object.values(rules).filter((ms) => ms !== undefined));
    this.#schedulePass(Math.min(Math.max(shortestMs / 10, minIntervalMs), maxIntervalMs));
  }
}
