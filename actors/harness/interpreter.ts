// Runs a session's statechart durably. `Turns` sends it events. For each one it computes a `Macrostep`,
// and adds to one batch the event, the patch to the chart and every call that the chart starts. The
// calls are made only after that batch is committed, each by the `StepRunner` for its type.
import { isDeepStrictEqual } from "node:util";
import { type Failure, LogosError, toFailure } from "../../protocol/errors.ts";
import type { Outline } from "../../store/chart/outline.ts";
import { diff } from "../../store/chart/patch.ts";
import {
  actorOfCall,
  actorsIn,
  type ChartEvent,
  describeState,
  nextTimer,
  type PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";
import type { OpenCall } from "../../store/session/calls.ts";
import { isInPhase, wakeTimeAfterTurn, wakeTimeOf } from "../../store/session/phase.ts";
import { turnCancelled } from "../../store/session/requests/turn.ts";
import { ChartDriver, overdueTimer } from "../chart/driver.ts";
import { eventRefused, runActions } from "../chart/effects.ts";
import { Macrostep, type StartedActor } from "../chart/macrostep.ts";
import { builtInVersion, type CompiledAgent } from "./agent/compile.ts";
import { type StepDefinition, stepOf } from "./agent/steps.ts";
import {
  deliverDeferred,
  isIdle,
  isStuck,
  isTaggedIdle,
  markFiredInIdleState,
  resetToInitialState,
  restoreIdleState,
  saveIdleState,
  withoutTimers,
} from "./idle-state.ts";
import type { SessionBatch, SessionWriter } from "./session-writer.ts";
import type { StepResult, StepRunner } from "./steps/step-runner.ts";

/** One runner for each type of entry that opens a call. */
export type StepRunners = Record<OpenCall["type"], StepRunner>;

/** The entry that opens each step in `steps`. A chart's own promise actors use `actor.call`. */
const openingEntryTypes: Record<StepDefinition["kind"], OpenCall["type"]> = {
  model: "model.request",
  tool: "tool.call",
  agent: "agent.call",
};

export class Interpreter {
  readonly agent: CompiledAgent;
  readonly #writer: SessionWriter;
  readonly #runners: StepRunners;
  readonly #beforeTurnEnd: (batch: SessionBatch) => void;
  readonly #driver: ChartDriver;
  /** The machine's outline, if the transcript lacks it. The next `step` entry records it. */
  #unrecordedOutline: Outline | undefined;

  constructor(
    agent: CompiledAgent,
    writer: SessionWriter,
    runners: StepRunners,
    beforeTurnEnd: (batch: SessionBatch) => void,
  ) {
    this.agent = agent;
    this.#writer = writer;
    this.#runners = runners;
    this.#beforeTurnEnd = beforeTurnEnd;
    this.#driver = new ChartDriver({
      machine: agent.machine,
      chart: () => writer.state.chart,
      onTimer: () => writer.post((batch) => this.fireDueTimers(batch)),
    });
    const { outline } = agent;
    if (!isDeepStrictEqual(outline, writer.state.outline)) this.#unrecordedOutline = outline;
  }

  /** Runs again each call that an earlier harness left open. No guard or `assign` is evaluated. */
  recover(batch: SessionBatch): void {
    for (const call of this.#writer.state.calls.open.values()) this.#runAfterCommit(call, batch);
  }

  /** Has this harness fire the next timer. If the harness ends first, the supervisor wakes another. */
  scheduleTimer(): void {
    this.#driver.setTimer(wakeTimeOf(this.#writer.state));
  }

  /**
   * Clears the timer and ends the running steps, whose calls stay open for the next harness. The chart's
   * own actors are not aborted, since that would tell them that their work is no longer wanted.
   */
  stop(): void {
    this.#driver.setTimer(undefined);
    for (const { type, call } of this.#writer.state.calls.open.values())
      if (type !== "actor.call") this.#driver.stop(call);
  }

  /** Fires every overdue timer. Timers that these transitions start wait for the next call. */
  fireDueTimers(batch: SessionBatch): void {
    const { state } = this.#writer;
    const now = Date.now();
    while (!isInPhase(state, "held", "dormant", "undoing")) {
      const timer = overdueTimer(state.chart, now);
      if (!timer) return;
      const macrostep = new Macrostep(this.agent, state.chart);
      saveIdleState(macrostep);
      markFiredInIdleState(macrostep.chart, timer);
      const event = macrostep.fireTimer(timer);
      const fired = macrostep.toPersisted();
      batch.add({ type: "timer", request: batch.nextCallId(), event });
      this.#applyOrAbort(batch, event.type, fired, () => {
        macrostep.deliverQueued();
        return macrostep;
      });
    }
  }

  /**
   * Sends an event to the chart. If the chart accepts it, calls `record` to add the event's own entry,
   * and then adds the transition to the batch. Otherwise adds nothing, and returns the reason.
   */
  send(event: ChartEvent, batch: SessionBatch, record: () => void): Failure | undefined {
    const { chart, openTurn } = this.#writer.state;
    let macrostep: Macrostep;
    try {
      macrostep = new Macrostep(this.agent, chart);
      if (!openTurn) saveIdleState(macrostep);
      if (macrostep.can(event)) macrostep.send(event);
      else if (chart || isIdle(macrostep)) throw eventRefused(event, macrostep.toPersisted());
      // A new chart may have work to do before it is idle, so its first event waits until then.
      else macrostep.chart.deferred = event;
      if (event.type === "cancel") delete macrostep.chart.deferred;
      deliverDeferred(macrostep);
      macrostep.toPersisted();
    } catch (error) {
      return toFailure(error);
    }
    record();
    this.apply(macrostep, event.type, batch);
    return undefined;
  }

  /** Ends the turn with `error` without asking the chart, and puts `from` back in its last idle state. */
  abort(batch: SessionBatch, error: Failure, from = this.#writer.state.chart): void {
    this.#recordChart(from && restoreIdleState(this.agent, from), "logos.abort", batch);
    if (this.#writer.state.openTurn) this.#endTurn(batch, error);
  }

  isInTaggedIdleState(): boolean {
    const { chart } = this.#writer.state;
    return !!chart && isTaggedIdle(this.agent.machine, chart);
  }

  /** Cancels every timer. Returns whether there was one. */
  dropTimers(batch: SessionBatch): boolean {
    const { chart } = this.#writer.state;
    if (!chart || !nextTimer(chart)) return false;
    this.#recordChart(withoutTimers(chart), "logos.cancel", batch);
    return true;
  }

  /** Resets a chart that waits for something other than a prompt. Returns whether it was reset. */
  resetToInitialState(batch: SessionBatch): boolean {
    const { chart } = this.#writer.state;
    const initial = chart && resetToInitialState(this.agent, chart);
    if (initial) this.#recordChart(initial, "logos.cancel", batch);
    return !!initial;
  }

  /** Adds a macrostep to the batch, with the calls that it starts. Ends the turn if the chart is idle. */
  apply(macrostep: Macrostep, event: string, batch: SessionBatch): void {
    const { state } = this.#writer;
    const { chart } = macrostep;
    const { home } = chart;
    const idle = isIdle(macrostep);
    if (idle) delete chart.home;
    // A migration is the only macrostep with no entry of its own to begin a turn, so one is added.
    if (!state.openTurn && (!idle || macrostep.emitted.some(isReply)))
      batch.add({ type: "event", request: batch.nextCallId(), event: { type: event } });
    // Old calls are closed first, because a model call needs every earlier call to have a result.
    this.#abandonCallsNotIn(chart, batch);
    this.#recordEmitted(macrostep, batch);
    let failure: Failure | undefined;
    try {
      this.#openCalls(macrostep, batch);
      this.#recordChart(macrostep.toPersisted(), event, batch);
      if (!idle && isStuck(macrostep)) throw stuckError(chart);
    } catch (error) {
      failure = toFailure(error);
    }
    // A chart that is too large to record is dropped, and the abort begins from the recorded one.
    const from = failure?.code === "too_large" ? state.chart && { ...state.chart, home } : chart;
    if (failure) this.abort(batch, failure, from);
    else if (idle && state.openTurn) this.#endTurn(batch, undefined);
  }

  /** Applies the macrostep that `compute` returns. If `compute` throws, aborts the turn from `from`. */
  #applyOrAbort(
    batch: SessionBatch,
    event: string,
    from: PersistedRootChart | null,
    compute: () => Macrostep,
  ): void {
    let macrostep: Macrostep;
    try {
      macrostep = compute();
      deliverDeferred(macrostep);
    } catch (error) {
      this.abort(batch, toFailure(error), from);
      return;
    }
    this.apply(macrostep, event, batch);
  }

  #openCalls({ started }: Macrostep, batch: SessionBatch): void {
    const isModel = ({ logic }: StartedActor): number => Number(stepOf(logic)?.kind === "model");
    // Model steps open last. Each closes the tool calls that were asked for and are not yet open.
    for (const { id, actor, logic, input } of started.sort((a, b) => isModel(a) - isModel(b))) {
      const kind = stepOf(logic)?.kind;
      const runner = this.#runners[kind ? openingEntryTypes[kind] : "actor.call"];
      const call = runner.open({ id, logic, src: actor.src, input }, batch);
      actor.call = call.call;
      this.#runAfterCommit(call, batch);
    }
  }

  /** Adds the `step` entry, whose patch turns the recorded chart into `chart`. */
  #recordChart(chart: PersistedRootChart | null, event: string, batch: SessionBatch): void {
    const before = this.#writer.state.chart;
    this.#abandonCallsNotIn(chart, batch);
    const value = chart?.snapshot.value;
    // Changes of state are shown to readers, except the built-in loop's, which its calls already show.
    const isShown =
      this.agent.version !== builtInVersion &&
      JSON.stringify(before?.snapshot.value) !== JSON.stringify(value);
    batch.add({
      type: "step",
      event,
      state: isShown ? value : undefined,
      patch: diff(before, chart),
      outline: this.#unrecordedOutline,
    });
    this.#unrecordedOutline = undefined;
  }

  #recordEmitted({ emitted, actions }: Macrostep, batch: SessionBatch): void {
    for (const event of emitted)
      batch.add(isReply(event) ? { type: "reply", text: event.text } : { type: "emitted", event });
    if (actions.length > 0) batch.afterCommit(() => runActions(actions));
  }

  /** Gives a result to each open call that `chart` does not wait for, and then aborts its work. */
  #abandonCallsNotIn(chart: PersistedRootChart | null, batch: SessionBatch): void {
    const { open } = this.#writer.state.calls;
    if (open.size === 0) return;
    const awaited = new Set(actorsIn(chart).map(({ actor }) => actor.call));
    for (const call of [...open.values()]) {
      if (awaited.has(call.call)) continue;
      this.#runners[call.type].abandon(call, batch);
      batch.afterCommit(() => this.#driver.stop(call.call));
    }
  }

  #endTurn(batch: SessionBatch, error: Failure | undefined): void {
    const { state } = this.#writer;
    this.#beforeTurnEnd(batch);
    const parent = state.delegatedTurn === state.openTurn ? state.parent?.session : undefined;
    // A sub-agent's timers end with its answer, since its parent would never see what they did.
    if (parent) this.dropTimers(batch);
    batch.add({
      type: "turn.end",
      digest: state.calls.projection.digest(),
      error: error ?? (state.openTurn?.cancelled && turnCancelled),
      output: state.chart?.snapshot.output,
      wakesAt: wakeTimeAfterTurn(state, Date.now()),
      parent,
      busy: state.queue.size + state.calls.abandonedSubAgents.size > 0 || undefined,
    });
  }

  /** Runs a call once the batch is committed. If its runner rejects, the harness ends with the call open. */
  #runAfterCommit(call: OpenCall, batch: SessionBatch): void {
    const writer = this.#writer;
    batch.afterCommit(() =>
      this.#driver
        .start(
          call.call,
          (actor) => this.#runners[call.type].run(call, actor),
          (result) => writer.commit((next) => this.#recordResult(call, result, next)),
        )
        .catch((error) => writer.break(error)),
    );
  }

  /** Records how a call ended. Then sends the chart its outcome, or opens the step's next call. */
  #recordResult(call: OpenCall, result: StepResult, batch: SessionBatch): void {
    const { chart } = this.#writer.state;
    const actor = actorOfCall(chart, call.call);
    // The call was abandoned while this commit was queued, and so has its result already.
    if (!actor) return;
    for (const entry of result.entries) batch.add(entry);
    const ending = "next" in result ? "retry" : "error" in result ? "error" : "done";
    this.#applyOrAbort(batch, `xstate.${ending}.actor.${actor.id}`, chart, () => {
      const macrostep = new Macrostep(this.agent, chart);
      if ("next" in result) {
        const next = result.next(batch);
        Object.assign(macrostep.nodeAt(actor.path).chart.actors[actor.id] ?? {}, {
          call: next.call,
        });
        this.#runAfterCommit(next, batch);
      } else {
        macrostep.completeActor(actor, result);
        macrostep.deliverQueued();
      }
      return macrostep;
    });
    batch.afterCommit(() => this.#driver.stop(call.call));
  }
}

function isReply(event: ChartEvent): event is ChartEvent & { text: string } {
  return event.type === "reply";
}

function stuckError({ snapshot }: PersistedRootChart): LogosError {
  const state = describeState(snapshot.value);
  const why =
    'It has no step running, no timer and no event to wait for. Give it tags: "idle", or a way out.';
  return new LogosError("agent_failed", `The statechart is stuck in state "${state}". ${why}`);
}
