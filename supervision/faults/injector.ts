// Injects a drill's faults. Each process of the drilled system stops at each failpoint until
// `FaultInjector` releases it. If the schedule has a fault due there, the injector kills or freezes
// the targets from outside, then times the recovery.
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Failpoint, isModelFailpoint } from "../../actors/node/failpoints.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { identify, pollUntil } from "../os/process-id.ts";
import { ExecutionCounter, type Injection } from "./execution-counter.ts";
import { type FailpointHit, type Fault, isPause, type Release } from "./fault.ts";
import { type Recovery, type RecoveryDeps, watchRecovery } from "./recovery.ts";
import type { FaultSchedule } from "./schedule.ts";
import { processesIn, resolveTargets, signalTargets, type TargetProcess, thaw } from "./targets.ts";

interface Timing {
  /** The longest that a frozen process may go unnoticed. */
  hungMs: number;
  /** How long the model waits after a fault, so that a spare can warm up. */
  apartMs: number;
}

/** The time allowed for recovery beyond `hungMs`, enough for a cold start on a busy machine. */
const restoreLimitMs = 60_000;
const targetWaitMs = 5000;

export class FaultInjector {
  readonly counter: ExecutionCounter;
  readonly #deps: RecoveryDeps;
  readonly #schedule: FaultSchedule;
  readonly #timing: Timing;
  readonly #onRecovered: (injection: Injection) => void;
  readonly #ended = new AbortController();
  readonly #changes = new ChangeSignal();
  readonly #recovering = new Set<Injection>();
  readonly #queue = new SerialQueue();
  /** The runs that have been told to pause part of the way through, and have not ended. */
  readonly #pausing = new Set<string>();
  #injectedAt = performance.now();

  constructor(
    deps: RecoveryDeps,
    schedule: FaultSchedule,
    timing: Timing,
    onRecovered: (it: Injection) => void,
  ) {
    this.#deps = deps;
    this.#schedule = schedule;
    this.#timing = timing;
    this.#onRecovered = onRecovered;
    this.counter = new ExecutionCounter((tool) => deps.catalog.route(tool)?.effect);
  }

  handleHit(hit: FailpointHit, answer: (pause?: Release["pause"]) => void): void {
    const release = (): void => {
      this.counter.recordRelease(hit);
      const inside = { ...hit, point: "inside-tool" } as const;
      const fault = hit.point === "before-tool" ? this.#take(inside) : undefined;
      if (fault) void this.#pauseInside(fault, inside, answer);
      else answer();
    };
    this.counter.recordHit(hit);
    if (hit.point === "during-tool") this.#pausing.delete(`${hit.pid} ${hit.call}`);
    const fault = this.#take(hit);
    if (fault) void this.#enqueue(fault, hit, release);
    else void this.#spaceOut(hit).then(release);
  }

  /** Injects a step's fault at once. A target that has no process is passed over. */
  injectNow(fault: Fault, session: string): Promise<void> {
    return this.#queue.run(async () => {
      await this.#allRecovered();
      const { home, catalog, hosts } = this.#deps;
      const at = { point: fault.point, call: "", session };
      const living = processesIn(home.record(), hosts);
      const found = fault.targets.flatMap(
        (each) => resolveTargets([each], at, living, catalog) ?? [],
      );
      if (found.length > 0) await this.#inject(fault, [...new Set(found)], at);
    });
  }

  /** Resolves once each due fault is injected, and its recovery has ended or timed out. */
  async finished(): Promise<void> {
    await this.#queue.drained();
    await this.#allRecovered();
  }

  /** Injects no more faults, and stops waiting for recovery from the earlier ones. */
  async stop(): Promise<void> {
    this.#ended.abort();
    await this.finished();
  }

  #take(hit: FailpointHit): Fault | undefined {
    return this.#ended.signal.aborted ? undefined : this.#schedule.take(hit);
  }

  /**
   * Has a tool pause at one of its writes or waits, and injects the fault there. A write is synchronous,
   * so the tool cannot send a hit and await the answer. It creates a file and blocks instead.
   */
  async #pauseInside(
    fault: Fault,
    hit: FailpointHit,
    answer: (pause: Release["pause"]) => void,
  ): Promise<void> {
    const run = `${hit.pid} ${hit.call}`;
    const file = join(this.#deps.home.path, `paused-${hit.pid}-${hit.n}`);
    const isOver = (): boolean =>
      !this.#pausing.has(run) || !identify(hit.pid) || this.#ended.signal.aborted;
    this.#pausing.add(run);
    answer({ inside: fault.inside ?? 1, file });
    await pollUntil(() => existsSync(file) || isOver(), Infinity);
    this.#pausing.delete(run);
    if (existsSync(file)) await this.#enqueue(fault, hit, () => rmSync(file, { force: true }));
    else this.#schedule.putBack(fault, false);
  }

  #allRecovered(): Promise<void> {
    return this.#changes.until(() => this.#recovering.size === 0);
  }

  #sleep(ms: number): Promise<void> {
    return sleep(Math.max(0, ms), undefined, { signal: this.#ended.signal }).catch(() => {});
  }

  /**
   * Waits until `apartMs` after the last fault, but only at a model's failpoint. A wait at any
   * other would use up a tool call's timeout.
   */
  async #spaceOut({ point }: FailpointHit, due?: Fault): Promise<void> {
    const { apartMs } = this.#timing;
    if (apartMs === 0 || !isModelFailpoint(point) || !(due || this.#schedule.listedLeft > 0))
      return;
    await this.#allRecovered();
    await this.#sleep(this.#injectedAt + apartMs - performance.now());
  }

  async #enqueue(fault: Fault, hit: FailpointHit, release: () => void): Promise<void> {
    await this.#queue.run(() => this.#makeFault(fault, hit, release));
  }

  async #makeFault(fault: Fault, hit: FailpointHit, release: () => void): Promise<void> {
    // A pause never overlaps, because it ends with SIGCONT, which would also thaw an earlier
    // freeze.
    // A plugin that has stopped as it starts may be the very one for which a recovery waits.
    const isOnBus = this.#deps.bus.table.nodes().some(({ pid }) => pid === hit.pid);
    const isStarting = hit.plugin !== undefined || (hit.point === "during-undo" && !isOnBus);
    if (!isStarting && (!fault.overlaps || isPause(fault))) await this.#allRecovered();
    await this.#spaceOut(hit, fault);
    const lags = fault.lagMs !== undefined;
    const stillThere = identify(hit.pid) !== undefined;
    if (lags && stillThere) release();
    if (lags) await this.#sleep(fault.lagMs ?? 0);

    const processes = stillThere ? await this.#findTargets(fault, hit) : undefined;
    if (!processes) this.#schedule.putBack(fault, stillThere);
    const recovering = processes && this.#inject(fault, processes, hit);
    const killed = !isPause(fault) && processes?.some(({ pid }) => pid === hit.pid);
    if (!lags && stillThere && !killed) void this.#spaceOut(hit).then(release);
    if (isPause(fault)) await recovering;
  }

  async #findTargets({ targets }: Fault, hit: FailpointHit): Promise<TargetProcess[] | undefined> {
    const { home, catalog, hosts } = this.#deps;
    const { signal } = this.#ended;
    let processes: TargetProcess[] | undefined;
    await pollUntil(() => {
      processes = resolveTargets(targets, hit, processesIn(home.record(), hosts), catalog);
      return processes !== undefined || signal.aborted;
    }, targetWaitMs);
    return signal.aborted ? undefined : processes;
  }

  async #inject(
    fault: Fault,
    processes: TargetProcess[],
    { call, tool, session }: Failpoint,
  ): Promise<void> {
    const injection: Injection = {
      fault,
      call,
      tool,
      session,
      struck: processes.flatMap(({ nodes }) => (nodes.length > 0 ? nodes : ["spare"])),
      pids: processes.map(({ pid }) => pid),
      at: Date.now(),
      wasted: 0,
      lost: 0,
      redone: 0,
    };
    this.counter.injections.push(injection);
    this.#recovering.add(injection);
    const limitMs = this.#timing.hungMs + restoreLimitMs;
    const recovery = isPause(fault)
      ? this.#pause(processes)
      : watchRecovery(this.#deps, processes, limitMs, this.#ended.signal);
    signalTargets(fault.action, processes);
    this.#injectedAt = performance.now();
    Object.assign(injection, await recovery);
    this.#recovering.delete(injection);
    this.#changes.fire();
    this.#onRecovered(injection);
  }

  async #pause(processes: TargetProcess[]): Promise<Recovery> {
    const begun = performance.now();
    await this.#sleep(2 * this.#timing.hungMs);
    thaw(processes);
    return { restoreMs: performance.now() - begun };
  }
}
