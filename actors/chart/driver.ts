// Runs what a committed chart is waiting for: its next timer, and its promise actors. A session's
// `Interpreter` and a plugin's `MachineDriver` each own one. The driver records nothing. Its owner
// turns each timer and each result into a `Macrostep`, and commits that to its own stream.
import type { AnyActorLogic, AnyStateMachine } from "xstate";
import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { WallClockTimer } from "../../protocol/async/wall-clock-timer.ts";
import { LogosError } from "../../protocol/errors.ts";
import {
  type ActorPath,
  actorOfCall,
  actorsIn,
  nextTimer,
  type PersistedActor,
  type PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";
import { logicAt } from "./compile.ts";

export interface ChartDriverDeps {
  machine: AnyStateMachine;
  /** Returns the chart as it was last committed. */
  chart(): PersistedRootChart | null;
  /** Called when the time that was given to `setTimer` has come. */
  onTimer(): void;
}

export type RunningActor = ActorPath & {
  actor: PersistedActor;
  logic: AnyActorLogic;
  /** Aborts if the chart stops waiting for the actor. */
  cancelToken: CancelToken;
};

export class ChartDriver {
  readonly #deps: ChartDriverDeps;
  readonly #timer: WallClockTimer;
  /** The calls that this process has started. One stays until the chart drops it, so it runs once. */
  readonly #started = new Map<string, CancelToken | "ended">();

  constructor(deps: ChartDriverDeps) {
    this.#deps = deps;
    this.#timer = new WallClockTimer(deps.onTimer);
  }

  get hasCalls(): boolean {
    return this.#started.size > 0;
  }

  setTimer(at: number | undefined): void {
    this.#timer.set(at);
  }

  /**
   * Runs the actor that has this call, unless it was started before or the chart has dropped it.
   * `onResult` is not called for an actor that is stopped meanwhile.
   */
  async start<Result>(
    call: string,
    run: (actor: RunningActor) => Promise<Result>,
    onResult: (result: Result) => Promise<void>,
  ): Promise<void> {
    const chart = this.#deps.chart();
    const found = actorOfCall(chart, call);
    const logic = found && logicAt(this.#deps.machine, chart, found);
    if (!logic || this.#started.has(call)) return;
    const cancelToken = new CancelToken();
    this.#started.set(call, cancelToken);
    const { path, id, actor } = found;
    const result = await run({ path, id, actor, logic, cancelToken });
    if (cancelToken.reason) return;
    this.#started.set(call, "ended");
    await onResult(result);
  }

  /** Forgets a call that the chart has dropped, and aborts its actor if that is still running. */
  stop(call: string): void {
    const started = this.#started.get(call);
    this.#started.delete(call);
    if (started !== "ended")
      started?.abort(new LogosError("cancelled", "The statechart no longer waits for it."));
  }

  /** Stops every call that the chart no longer waits for. */
  stopAbandoned(): void {
    const awaited = new Set(actorsIn(this.#deps.chart()).map(({ actor }) => actor.call));
    for (const call of this.#started.keys()) if (!awaited.has(call)) this.stop(call);
  }
}

/**
 * Returns the chart's earliest timer if it was due before `now`. A timer that is started at `now` is
 * not due, so a loop of timers with no delay cannot keep its caller from returning.
 */
export function overdueTimer(chart: PersistedRootChart | null, now: number): ActorPath | undefined {
  const timer = nextTimer(chart);
  return timer && timer.at < now ? timer : undefined;
}
