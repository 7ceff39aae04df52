import { setTimeout as sleep } from "node:timers/promises";
import { isModelFailpoint } from "../../actors/node/failpoints.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { identify, pollUntil } from "../os/process-id.ts";
import { ExecutionCounter, type Injection } from "./execution-counter.ts";
import { type FailpointHit, type Fault, isPause } from "./fault.ts";
import { type Recovery, type RecoveryDeps, watchRecovery } from "./recovery.ts";
import type { FaultSchedule } from "./schedule.ts";
import { processesIn, resolveTargets, signalTargets, type TargetProcess, thaw } from "./targets.ts";

interface Pace {
  /** The longest that a frozen process may go unnoticed. */
  hungMs: number;
  /** How long the model waits after a fault, so that a spare can warm up. */
  apartMs: number;
}

/** On top of `hungMs`. It covers a cold start of every process on a busy machine. */
const restoreLimitMs = 60_000;
const victimWaitMs = 5000;

/** Holds each process at each point for long enough to make the fault that is due there. */
export class FaultInjector {
  readonly counter: ExecutionCounter;
  readonly #lookout: RecoveryDeps;
  readonly #schedule: FaultSchedule;
  readonly #pace: Pace;
  readonly #onStrike: (strike: Injection) => void;
  readonly #ended = new AbortController();
  readonly #changes = new ChangeSignal();
  readonly #mending = new Set<Injection>();
  #queue: Promise<void> = Promise.resolve();
  #struckAt = performance.now();

  constructor(
    lookout: RecoveryDeps,
    schedule: FaultSchedule,
    pace: Pace,
    onStrike: (it: Injection) => void,
  ) {
    this.#lookout = lookout;
    this.#schedule = schedule;
    this.#pace = pace;
    this.#onStrike = onStrike;
    this.counter = new ExecutionCounter((tool) => lookout.catalog.route(tool)?.effect);
  }

  handleHit(arrival: FailpointHit, answer: () => void): void {
    const letGo = (): void => {
      this.counter.recordRelease(arrival);
      answer();
    };
    this.counter.recordHit(arrival);
    const fault = this.#ended.signal.aborted ? undefined : this.#schedule.take(arrival);
    if (fault) this.#queue = this.#queue.then(() => this.#make(fault, arrival, letGo));
    else void this.#calm(arrival).then(letGo);
  }

  /** Resolves once each fault that has come due is made, and mended or given up on. */
  async finished(): Promise<void> {
    await this.#queue;
    await this.#mended();
  }

  /** Makes no more faults, and stops waiting for those that were made. */
  async stop(): Promise<void> {
    this.#ended.abort();
    await this.finished();
  }

  #mended(): Promise<void> {
    return this.#changes.until(() => this.#mending.size === 0);
  }

  #rest(ms: number): Promise<void> {
    return sleep(Math.max(0, ms), undefined, { signal: this.#ended.signal }).catch(() => {});
  }

  /** Only at the model's points, because a wait at any other would use up a tool call's time. */
  async #calm({ point }: FailpointHit, due?: Fault): Promise<void> {
    const { apartMs } = this.#pace;
    if (apartMs === 0 || !isModelFailpoint(point) || !(due || this.#schedule.listedLeft > 0))
      return;
    await this.#mended();
    await this.#rest(this.#struckAt + apartMs - performance.now());
  }

  async #make(fault: Fault, arrival: FailpointHit, letGo: () => void): Promise<void> {
    // A pause ends in SIGCONT, which would also mend an earlier freeze.
    if (!fault.overlaps || isPause(fault)) await this.#mended();
    await this.#calm(arrival, fault);
    const lags = fault.lagMs !== undefined;
    const stillThere = identify(arrival.pid) !== undefined;
    if (lags && stillThere) letGo();
    if (lags) await this.#rest(fault.lagMs ?? 0);

    const victims = stillThere ? await this.#find(fault, arrival) : undefined;
    if (!victims) this.#schedule.putBack(fault, stillThere);
    const mending = victims && this.#strike(fault, victims, arrival.call);
    const killed = !isPause(fault) && victims?.some(({ pid }) => pid === arrival.pid);
    if (!lags && stillThere && !killed) void this.#calm(arrival).then(letGo);
    if (isPause(fault)) await mending;
  }

  async #find({ targets }: Fault, arrival: FailpointHit): Promise<TargetProcess[] | undefined> {
    const { home, catalog } = this.#lookout;
    const { signal } = this.#ended;
    let victims: TargetProcess[] | undefined;
    await pollUntil(() => {
      victims = resolveTargets(targets, arrival, processesIn(home.record()), catalog);
      return victims !== undefined || signal.aborted;
    }, victimWaitMs);
    return signal.aborted ? undefined : victims;
  }

  async #strike(fault: Fault, victims: TargetProcess[], call: string): Promise<void> {
    const made: Injection = {
      fault,
      call,
      struck: victims.flatMap(({ nodes }) => (nodes.length > 0 ? nodes : ["spare"])),
      pids: victims.map(({ pid }) => pid),
      at: Date.now(),
      wasted: 0,
      lost: 0,
      redone: 0,
    };
    this.counter.injections.push(made);
    this.#mending.add(made);
    const limitMs = this.#pace.hungMs + restoreLimitMs;
    const recovery = isPause(fault)
      ? this.#pause(victims)
      : watchRecovery(this.#lookout, victims, limitMs, this.#ended.signal);
    signalTargets(fault.action, victims);
    this.#struckAt = performance.now();
    Object.assign(made, await recovery);
    this.#mending.delete(made);
    this.#changes.fire();
    this.#onStrike(made);
  }

  async #pause(victims: TargetProcess[]): Promise<Recovery> {
    const begun = performance.now();
    await this.#rest(2 * this.#pace.hungMs);
    thaw(victims);
    return { restoreMs: performance.now() - begun };
  }
}
