// Keeps track of which sessions have a harness, and in which worker. `SessionAdmission` adds and admits
// them, and `SessionRemover` stops them. A harness is only a record here and an object in its worker,
// so that a session costs the supervisor a few messages. When a worker dies, its harnesses start again.
import { setTimeout as sleep } from "node:timers/promises";
import type { HarnessGoal, HarnessStatus } from "../../actors/worker/protocol.ts";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import type { Failure } from "../../protocol/errors.ts";
import { sessionAddress } from "../../protocol/names.ts";
import type { ChildSpec } from "../children/child-spec.ts";
import {
  addDeath,
  decideRestart,
  describeDeaths,
  describeExit,
  restartDelayMs,
  withLastOutput,
} from "../children/restart-policy.ts";
import { stopGraceMs } from "../os/process-group.ts";
import { HarnessHandle, type HarnessOutcome } from "./harness-handle.ts";
import { WorkerPool, type WorkerPoolDeps } from "./pool.ts";
import { planRetries } from "./retry-plan.ts";
import type { WorkerLink } from "./worker-link.ts";

const maxRememberedCrashers = 1024;

export class Harnesses {
  /** Fires when a harness has been added, has changed or has ended. */
  readonly changes = new Listeners<[HarnessHandle]>();
  /** Fires when a harness has ended, after it has been removed. */
  readonly ends = new Listeners<[session: string, outcome: HarnessOutcome]>();
  /** Fires after each report or exit of a worker, either of which may make room for a session. */
  readonly workerChanges = new ChangeSignal();
  readonly pool: WorkerPool;
  readonly #deps: WorkerPoolDeps;
  readonly #bySession = new Map<string, HarnessHandle>();
  /** The sessions that have crashed a worker of their own. They run alone until they next end well. */
  readonly #crashers = new BoundedMap<string, true>(maxRememberedCrashers);
  #adoptions = Promise.resolve();
  #isAdopting = false;

  constructor(deps: WorkerPoolDeps, epoch: number) {
    this.#deps = deps;
    this.pool = new WorkerPool(deps, epoch);
    this.pool.statuses.listen((worker, statuses) => {
      for (const status of statuses) this.#handleStatus(worker, status);
      this.workerChanges.fire();
    });
    this.pool.exits.listen((worker) => {
      this.#handleExit(worker);
      this.workerChanges.fire();
    });
  }

  get size(): number {
    return this.#bySession.size;
  }

  get(session: string): HarnessHandle | undefined {
    return this.#bySession.get(session);
  }

  all(): HarnessHandle[] {
    return [...this.#bySession.values()];
  }

  /** Takes over the workers that an earlier supervisor left, with their harnesses. */
  adopt(workers: ChildSpec[]): void {
    this.#isAdopting = true;
    this.#adoptions = Promise.all(workers.map((spec) => this.pool.adopt(spec))).then(() => {
      this.#isAdopting = false;
      this.workerChanges.fire();
    });
  }

  /** Resolves once the adopted workers' harnesses are known. Until then `get` may miss one. */
  adopted(): Promise<void> {
    return this.#adoptions;
  }

  get isAdopting(): boolean {
    return this.#isAdopting;
  }

  /** Adds a queued session, which has no worker until `place` or `admit`. */
  add(
    session: string,
    resumes: boolean,
    { owner, since = Date.now() }: { owner?: string; since?: number },
  ): HarnessHandle {
    const harness = new HarnessHandle(session, resumes, since);
    harness.owner = owner;
    this.#bySession.set(session, harness);
    this.#deps.backend.setHasSessions?.(true);
    return harness;
  }

  /** Gives a session a worker, if it has none and is not waiting for a restart. */
  place(harness: HarnessHandle): void {
    if (harness.worker || harness.isRestarting || this.#deps.closing.aborted) return;
    const { pool } = this;
    if (!harness.isAdmitted) this.#startIn(pool.forQueued(), harness);
    else if (this.#crashers.has(harness.session)) this.#startIn(pool.startExclusive(), harness);
    else this.#startIn(pool.forRunning(harness.session), harness);
  }

  /** Lets a session run: in the worker that it is queued in if that has room, or else in another. */
  admit(harness: HarnessHandle): void {
    const { worker, session } = harness;
    harness.isAdmitted = true;
    if (!worker) this.place(harness);
    else if (harness.next) return;
    else if (this.pool.hasRoom(worker) && !this.#crashers.has(session))
      this.#order(harness, "running");
    else this.#askToStop(harness, "moved");
  }

  /** Has a running session give up its slot once it has finished a turn. It queues again for the next. */
  askToYield(harness: HarnessHandle): void {
    if (harness.yields) return;
    harness.yields = true;
    // A harness that is between two workers gets this with its next order.
    if (harness.worker && !harness.next) this.#order(harness, "running");
  }

  /** Ends a session's harness, if it has one. An open turn stays as it is. */
  async stop(session: string): Promise<void> {
    const harness = this.get(session);
    if (!harness) return;
    if (harness.worker) this.#askToStop(harness, "stopped");
    else this.#end(harness, { stopped: true });
    await this.#waitOrStopWorker(harness, () => !!harness.outcome);
  }

  /** Replaces a session's harness, and resolves once the next one takes requests or has ended. */
  async restart(harness: HarnessHandle): Promise<void> {
    harness.restarts += 1;
    if (harness.worker && !harness.next) this.#askToStop(harness, "moved");
    await this.#waitOrStopWorker(harness, () => harness.next !== "moved");
    await harness.changes.until(() => !!(harness.location ?? harness.outcome));
  }

  /** A harness that does not stop in time is stuck, and can be ended only with its process. */
  async #waitOrStopWorker(harness: HarnessHandle, isDone: () => boolean): Promise<void> {
    const { worker } = harness;
    const timer = setTimeout(() => worker?.child.stop(0), stopGraceMs);
    await harness.changes.until(isDone);
    clearTimeout(timer);
  }

  #startIn(worker: WorkerLink, harness: HarnessHandle): void {
    harness.worker = worker;
    harness.isRestarting = false;
    this.#order(harness, harness.isAdmitted ? "running" : "queued");
  }

  #askToStop(harness: HarnessHandle, next: "stopped" | "moved"): void {
    harness.next = next;
    this.#order(harness, "stopped");
  }

  #order(harness: HarnessHandle, goal: HarnessGoal): void {
    const { session, resumes, since, owner, yields } = harness;
    const sharedDeath = harness.sharedDeaths > 0;
    harness.worker?.order({ session, goal, resumes, since, sharedDeath, owner, yields });
    this.#notify(harness);
  }

  #handleStatus(worker: WorkerLink, status: HarnessStatus): void {
    const { session, identity, end } = status;
    const harness = this.get(session) ?? this.#adoptHarness(worker, status);
    // Two adopted workers have the session. Its stream has fenced one of them already.
    if (harness.worker !== worker) return;
    if (!end) {
      harness.identity = identity;
      if (identity) harness.owner = status.owner;
      this.#notify(harness);
      return;
    }
    const { next } = harness;
    detach(harness);
    if (next === "stopped") this.#end(harness, { stopped: true });
    else if (next === "moved" || end.isRefused) {
      harness.resumes ||= !end.isRefused;
      this.place(harness);
    } else {
      if (end.failure) this.#reportDeath(harness, `failed: ${end.failure.message}`, true);
      else if (harness.restarts === 0) this.#crashers.delete(session);
      this.#end(harness, end);
    }
  }

  #adoptHarness(
    worker: WorkerLink,
    { session, resumes, since, goal, owner }: HarnessStatus,
  ): HarnessHandle {
    const harness = this.add(session, resumes, { owner, since });
    harness.worker = worker;
    harness.isAdmitted = goal !== "queued";
    // The move or the removal that it was stopped for is unknown now, so it gets another harness.
    harness.next = goal === "stopped" ? "moved" : undefined;
    return harness;
  }

  #handleExit(worker: WorkerLink): void {
    const { exit, offer, orphan } = worker.child.context;
    const couldNotStart = !offer && !orphan && !exit.outside;
    const lost: HarnessHandle[] = [];
    for (const harness of this.all().filter((each) => each.worker === worker)) {
      if (harness.next === "stopped" || this.#deps.closing.aborted)
        this.#end(harness, { stopped: true });
      else if (couldNotStart && worker.child.failure)
        this.#end(harness, { failure: worker.child.failure });
      else lost.push(harness);
    }
    // A queued session runs none of its chart, so it is a suspect only if there is no other.
    const running = lost.filter(({ session }) => worker.running.has(session));
    const suspects = new Set(running.length > 0 ? running : lost);
    const [only] = suspects.size === 1 ? suspects : [];
    const failed = only && this.#countOwnDeath(only, worker);
    for (const harness of lost) {
      detach(harness);
      harness.resumes = true;
      if (!suspects.has(harness)) continue;
      // A stop that the supervisor asked for is no reason to suspect a session.
      const count = harness.sharedDeaths + 1;
      harness.sharedDeaths = worker.child.stopped ? Math.max(count - 1, 1) : only ? 0 : count;
      harness.isRestarting = true;
      this.#reportDeath(harness, describeExit(exit), !!failed);
    }
    if (only && failed) this.#end(only, { failure: failed });
    else if (suspects.size > 0) void this.#retry([...suspects], exit.outside === true);
    for (const harness of lost) if (!suspects.has(harness)) this.place(harness);
  }

  /** Counts the death of a worker that one session had to itself. Returns a failure if that is too many. */
  #countOwnDeath(harness: HarnessHandle, { child }: WorkerLink): Failure | undefined {
    const { exit, output, spec, withoutSecrets } = child.context;
    const policy = { ...spec, restart: "permanent" } as const;
    const healthy = harness.identity !== undefined;
    const death = { exit, failure: undefined, everReady: healthy || harness.restarts > 0 };
    const now = performance.now();
    harness.intensity = addDeath(harness.intensity, { exit, healthy, now }, policy);
    if (!exit.outside) {
      this.#crashers.set(harness.session, true);
      // Node prints an uncaught error as the process's own output, and this is whose it was.
      const id = sessionAddress(harness.session);
      if (output) this.#deps.children.notifications.fire({ type: "notification", id, output });
    }
    if (decideRestart(death, harness.intensity, policy) === "restart") return undefined;
    const message = withLastOutput(describeDeaths(death, harness.intensity, policy), output);
    return { code: "provider_failed", message: withoutSecrets(message) };
  }

  async #retry(harnesses: HarnessHandle[], isFromOutside: boolean): Promise<void> {
    const { closing } = this.#deps;
    const isWaiting = (each: HarnessHandle): boolean => !each.outcome && !closing.aborted;
    for (const harness of harnesses) this.#notify(harness);
    const delayMs = Math.max(
      ...harnesses.map((each) => restartDelayMs(each.intensity, Math.random())),
    );
    if (delayMs > 0) await sleep(delayMs);
    const { pooled, groups } = planRetries(harnesses, isFromOutside);
    for (const harness of harnesses) harness.restarts += 1;
    for (const harness of pooled.filter(isWaiting)) {
      harness.isRestarting = false;
      this.place(harness);
    }
    for (const group of groups) {
      await this.workerChanges.until(() => this.pool.canStart);
      const waiting = group.filter(isWaiting);
      if (waiting.length === 0) continue;
      const worker = this.pool.startExclusive();
      for (const harness of waiting) this.#startIn(worker, harness);
    }
  }

  #reportDeath({ session }: HarnessHandle, death: string, isFinal: boolean): void {
    const notification = { type: "notification", id: sessionAddress(session), death } as const;
    this.#deps.children.notifications.fire({ ...notification, ...(isFinal && { final: true }) });
  }

  #end(harness: HarnessHandle, outcome: HarnessOutcome): void {
    detach(harness);
    harness.outcome = outcome;
    this.#bySession.delete(harness.session);
    this.#deps.backend.setHasSessions?.(this.size > 0);
    this.#notify(harness);
    this.ends.fire(harness.session, outcome);
  }

  #notify(harness: HarnessHandle): void {
    this.changes.fire(harness);
    harness.changes.fire();
  }
}

function detach(harness: HarnessHandle): void {
  harness.worker = undefined;
  harness.identity = undefined;
  harness.next = undefined;
}
