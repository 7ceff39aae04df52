// Runs a session's statechart durably. `Turns` sends it events. For each one it computes a `Macrostep`,
// and adds to one batch the event, the patch to the chart and every call that the chart starts. The
// calls are made only after that batch is committed, each by the `StepRunner` for its type.

import { type Failure, LogosError, toFailure } from "../../../protocol/errors.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import {
  type ActorPath,
  abortEventType,
  actorOfCall,
  type ChartEvent,
  type Cleanup,
  describeState,
  nextTimer,
  type PersistedRootChart,
} from "../../../store/chart/persisted-chart.ts";
import type { OpenCall } from "../../../store/session/calls/calls.ts";
import type { Message } from "../../../store/session/entries.ts";
import { isInPhase, wakeTimeAfterTurn, wakeTimeOf } from "../../../store/session/phase.ts";
import { turnCancelled } from "../../../store/session/requests/turn.ts";
import type { Entry } from "../../../store/stream/transcript.ts";
import { ChartDriver, overdueTimer } from "../../chart/driver.ts";
import { eventRefused } from "../../chart/effects.ts";
import { Macrostep } from "../../chart/macrostep.ts";
import type { CompiledAgent } from "../agent/compile.ts";
import { expireApprovals } from "../guards/decisions.ts";
import type { SessionBatch, SessionWriter } from "../session-writer.ts";
import type { StepResult } from "../steps/step-runner.ts";
import { handOverIfDue } from "../team/handoff.ts";
import {
  ChartRecorder,
  type ChartRecorderDeps,
  isReply,
  type StepRunners,
} from "./chart-recorder.ts";
import {
  abortEventOf,
  handlesAbort,
  unfinishedCleanup,
  wasDelayedByOutage,
  withOutcome,
  withStepsStopped,
} from "./cleanup.ts";
import {
  deliverDeferred,
  isIdle,
  isStuck,
  isTaggedIdle,
  markFiredInIdleState,
  resetToInitialState,
  restoreIdleState,
  saveIdleState,
  takesPrompts,
  withoutTimers,
} from "./idle-state.ts";

interface InterpreterDeps
  extends Pick<ChartRecorderDeps, "agent" | "activeAgent" | "runners" | "sendMessage"> {
  writer: SessionWriter;
  beforeTurnEnd(batch: SessionBatch): void;
}

export class Interpreter {
  readonly agent: CompiledAgent;
  readonly #writer: SessionWriter;
  readonly #runners: StepRunners;
  readonly #beforeTurnEnd: (batch: SessionBatch) => void;
  readonly #driver: ChartDriver;
  readonly #recorder: ChartRecorder;
  /** The outcomes of the calls that have ended in the batch that is being built. */
  readonly #outcomes = new Map<string, Outcome>();

  constructor(deps: InterpreterDeps) {
    const { agent, writer } = deps;
    this.agent = agent;
    this.#writer = writer;
    this.#runners = deps.runners;
    this.#beforeTurnEnd = deps.beforeTurnEnd;
    this.#driver = new ChartDriver({
      machine: agent.machine,
      chart: () => writer.state.chart,
      onTimer: () => writer.post((batch) => this.fireDueTimers(batch)),
    });
    this.#recorder = new ChartRecorder({
      ...deps,
      state: writer.state,
      onOpen: (call, batch) => this.#runAfterCommit(call, batch),
      onAbandon: (call, outcome, batch) => this.#endCall(call, outcome, batch),
    });
  }

  /** Runs again each call that an earlier harness left open. No guard or `assign` is evaluated. */
  recover(batch: SessionBatch): void {
    const { state } = this.#writer;
    if (state.chart && wasDelayedByOutage(state))
      this.#recorder.recordChart(this.#withDeadline(state.chart), abortEventType, batch);
    for (const call of state.calls.open.values()) this.#runAfterCommit(call, batch);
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
      const { cleanup } = state.chart ?? {};
      expireApprovals(state, now, batch);
      if (cleanup?.steps) return;
      if (cleanup?.until !== undefined && cleanup.until < now) {
        this.abort(batch, unfinishedCleanup(cleanup, `it took over ${this.agent.cleanupMs} ms.`));
        continue;
      }
      const timer = overdueTimer(state.chart, now);
      if (!timer) return;
      this.fireTimer(batch.nextCallId(), timer, batch);
    }
  }

  fireTimer(request: string, timer: ActorPath, batch: SessionBatch): void {
    const macrostep = new Macrostep(this.agent, this.#writer.state.chart);
    saveIdleState(macrostep);
    markFiredInIdleState(macrostep.chart, timer);
    const event = macrostep.fireTimer(timer);
    const fired = macrostep.toPersisted();
    batch.add({ type: "timer", request, event });
    this.#applyOrAbort(batch, event.type, fired, () => {
      macrostep.deliverQueued();
      return macrostep;
    });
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
      // A sub-agent that was given an input begins from that, and need not take its prompt.
      const mayIgnore = !chart && this.agent.subAgent?.input !== undefined;
      if (macrostep.can(event)) macrostep.send(event);
      else if (chart || (isIdle(macrostep) && !mayIgnore))
        throw eventRefused(event, macrostep.toPersisted());
      // A new chart may have work to do before it is idle, so its first event waits until then.
      else if (!mayIgnore) macrostep.chart.deferred = event;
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

  /** Gives the chart an event from its parent session, or from one of its sub-agents. */
  receive({ call, seq, event }: Entry<Message>, batch: SessionBatch): void {
    const { chart } = this.#writer.state;
    const sender = actorOfCall(chart, call);
    const sent = sender ? { ...event, actorId: sender.id } : event;
    batch.add({ type: "event", request: batch.nextCallId(), event: sent, from: { call, seq } });
    this.#applyOrAbort(batch, event.type, chart, () => {
      const macrostep = new Macrostep(this.agent, chart);
      macrostep.send(sent, sender && macrostep.ownerOf(sender));
      return macrostep;
    });
  }

  /** Whether the chart would handle a cancel now. An idle one does only if it is part of the way through. */
  handlesCancel(): boolean {
    const { chart, openTurn } = this.#writer.state;
    const { machine } = this.agent;
    return !!chart && handlesAbort(machine, chart) && (!!openTurn || !takesPrompts(machine, chart));
  }

  /** Stops every step, so that the chart can handle a cancel. The session must have an open turn. */
  cleanUpAfterCancel(batch: SessionBatch): void {
    const macrostep = new Macrostep(this.agent, this.#writer.state.chart);
    saveIdleState(macrostep);
    this.#beginCleanup(batch, { reason: "cancel", error: turnCancelled }, macrostep.chart);
  }

  /** Keeps the answer of a sub-agent that has been stopped, if the chart is yet to be told of it. */
  noteStopped(call: string, outcome: Outcome, batch: SessionBatch): void {
    const { chart } = this.#writer.state;
    if (chart?.cleanup?.steps?.some((step) => step.call === call))
      this.#recorder.recordChart(withOutcome(chart, call, outcome), abortEventType, batch);
  }

  /** Sends `logos.abort` to a chart that is waiting for it, once its sub-agents have all stopped. */
  continueCleanup(batch: SessionBatch): void {
    const { chart, calls } = this.#writer.state;
    if (!chart?.cleanup?.steps || calls.abandonedSubAgents.size > 0) return;
    const [event, from] = [abortEventOf(chart.cleanup), this.#withDeadline(chart)];
    batch.add({ type: "event", request: batch.nextCallId(), event });
    this.#applyOrAbort(batch, event.type, from, () => {
      const macrostep = new Macrostep(this.agent, from);
      if (!macrostep.can(event)) throw eventRefused(event, from);
      macrostep.send(event);
      return macrostep;
    });
  }

  /** Ends the turn with `error` without asking the chart, and puts `from` back in its last idle state. */
  abort(batch: SessionBatch, error: Failure, from = this.#writer.state.chart): void {
    this.#recorder.recordChart(from && restoreIdleState(this.agent, from), "logos.abort", batch);
    if (this.#writer.state.openTurn) this.#endTurn(batch, error);
  }

  isInTaggedIdleState(): boolean {
    const { chart } = this.#writer.state;
    return !!chart && isTaggedIdle(this.agent.machine, chart);
  }

  /** Puts the chart back as it once was, for a rewind. */
  restore(earlier: PersistedRootChart | null, batch: SessionBatch): void {
    this.#recorder.recordChart(earlier, "logos.rewind", batch);
  }

  /** Cancels every timer. Returns whether there was one. */
  dropTimers(batch: SessionBatch): boolean {
    const { chart } = this.#writer.state;
    if (!chart || !nextTimer(chart)) return false;
    this.#recorder.recordChart(withoutTimers(chart), "logos.cancel", batch);
    return true;
  }

  /** Resets a chart that waits for something other than a prompt. Returns whether it was reset. */
  resetToInitialState(batch: SessionBatch): boolean {
    const { chart } = this.#writer.state;
    const initial = chart && resetToInitialState(this.agent, chart);
    if (initial) this.#recorder.recordChart(initial, "logos.cancel", batch);
    return !!initial;
  }

  /** Adds a macrostep to the batch, with the calls that it starts. Ends the turn if the chart is idle. */
  apply(macrostep: Macrostep, event: string, batch: SessionBatch): void {
    const { state } = this.#writer;
    const { chart } = macrostep;
    const { home, cleanup } = chart;
    const idle = isIdle(macrostep);
    if (idle) for (const key of ["home", "cleanup"] as const) delete chart[key];
    // A migration is the only macrostep with no entry of its own to begin a turn, so one is added.
    if (!state.openTurn && (!idle || macrostep.requests.emitted.some(isReply)))
      batch.add({ type: "event", request: batch.nextCallId(), event: { type: event } });
    let failure: Failure | undefined;
    try {
      this.#recorder.recordMacrostep(macrostep, event, batch);
      if (!idle && isStuck(macrostep)) throw stuckError(chart);
    } catch (error) {
      failure = toFailure(error);
    }
    // A chart that is too large to record is dropped, and the abort begins from the recorded one.
    const from = failure?.code === "too_large" ? state.chart : chart;
    if (failure) this.#fail(batch, failure, from && { ...from, home, cleanup });
    else if (idle && state.openTurn) this.#endTurn(batch, cleanup?.error);
  }

  /** Applies the macrostep that `compute` returns. If `compute` throws, the turn fails in `from`. */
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
      this.#fail(batch, toFailure(error), from);
      return;
    }
    this.apply(macrostep, event, batch);
  }

  /** Lets the chart handle a failure if it asks to, but not a failure of its cleanup. */
  #fail(batch: SessionBatch, error: Failure, from: PersistedRootChart | null): void {
    if (from?.cleanup) this.abort(batch, unfinishedCleanup(from.cleanup, error.message), from);
    else if (from && this.#writer.state.openTurn && handlesAbort(this.agent.machine, from))
      this.#beginCleanup(batch, { reason: "failure", error }, from);
    else this.abort(batch, error, from);
  }

  #beginCleanup(batch: SessionBatch, cause: Cleanup, from: PersistedRootChart): void {
    this.#recorder.abandonCallsNotIn(null, batch);
    try {
      const stopped = withStepsStopped(this.agent, from, cause, this.#outcomes);
      this.#recorder.recordChart(stopped, abortEventType, batch);
    } catch (error) {
      this.abort(batch, unfinishedCleanup(cause, toFailure(error).message), from);
    }
  }

  #withDeadline(chart: PersistedRootChart): PersistedRootChart {
    const { steps: _, ...cause } = chart.cleanup as Cleanup;
    return { ...chart, cleanup: { ...cause, until: Date.now() + this.agent.cleanupMs } };
  }

  /** Aborts a call's work once the batch that has its result is committed. */
  #endCall(call: string, outcome: Outcome | undefined, batch: SessionBatch): void {
    if (outcome) this.#outcomes.set(call, outcome);
    batch.afterCommit(() => {
      this.#outcomes.delete(call);
      this.#driver.stop(call);
    });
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
    result.prepare?.(batch);
    for (const entry of result.entries) batch.add(entry);
    this.#endCall(call.call, "next" in result ? undefined : result, batch);
    const ending = "next" in result ? "retry" : "error" in result ? "error" : "done";
    this.#applyOrAbort(batch, `xstate.${ending}.actor.${actor.id}`, chart, () => {
      const macrostep = new Macrostep(this.agent, chart);
      if ("next" in result) {
        const next = result.next(batch);
        Object.assign(macrostep.tree.machineAt(actor.path).chart.actors[actor.id] ?? {}, {
          call: next.call,
        });
        this.#runAfterCommit(next, batch);
      } else {
        handOverIfDue(macrostep, this.#writer.state);
        // A handoff usually stops the step, which then has nothing to be told.
        if (actorOfCall(macrostep.chart, call.call)) macrostep.completeActor(actor, result);
        macrostep.deliverQueued();
      }
      return macrostep;
    });
  }
}

function stuckError({ snapshot }: PersistedRootChart): LogosError {
  const state = describeState(snapshot.value);
  const why =
    'It has no step running, no timer and no event to wait for. Give it tags: "idle", or a way out.';
  return new LogosError("agent_failed", `The statechart is stuck in state "${state}". ${why}`);
}
