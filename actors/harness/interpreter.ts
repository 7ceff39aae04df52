import { isDeepStrictEqual } from "node:util";
import { WallClockTimer } from "../../protocol/async/wall-clock-timer.ts";
import { type Failure, LogosError, toFailure } from "../../protocol/errors.ts";
import type { Outline } from "../../store/chart/outline.ts";
import { diff } from "../../store/chart/patch.ts";
import {
  type ActorPath,
  actorsIn,
  type ChartEvent,
  describeState,
  nextTimer,
  type PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";
import type { OpenCall } from "../../store/session/calls.ts";
import { turnCancelled } from "../../store/session/state.ts";
import { logicAt } from "../chart/compile.ts";
import { eventRefused, runActions } from "../chart/effects.ts";
import { Macrostep } from "../chart/macrostep.ts";
import { outlineOf } from "../chart/outline.ts";
import { builtInVersion, type CompiledAgent } from "./agent/compile.ts";
import { stepOf } from "./agent/steps.ts";
import {
  deliverDeferred,
  dropTimers,
  isIdle,
  isStuck,
  isTaggedIdle,
  markFiredInIdleState,
  resetToInitialState,
  restoreIdleState,
  saveIdleState,
} from "./idle-state.ts";
import type { Batch, SessionWriter } from "./session-writer.ts";
import type { StepResult, StepRunner } from "./steps/step-runner.ts";

type Runners = Record<OpenCall["type"], StepRunner>;

const callTypes = { model: "model.request", tool: "tool.call", agent: "agent.call" } as const;

/**
 * Drives a statechart durably. Each step commits its event, the patch to the snapshot and the calls
 * that it starts together, and only then runs them. Recovery reads the snapshot and sends the open
 * calls again: it never evaluates a guard or an `assign`.
 */
export class Interpreter {
  readonly agent: CompiledAgent;
  readonly #log: SessionWriter;
  readonly #runners: Runners;
  readonly #beforeTurnEnd: (batch: Batch) => void;
  readonly #running = new Map<string, AbortController>();
  readonly #alarm = new WallClockTimer(() => this.#log.post((batch) => this.fireDueTimers(batch)));
  #unrecorded: Outline | undefined;

  constructor(
    agent: CompiledAgent,
    log: SessionWriter,
    runners: Runners,
    beforeTurnEnd: (batch: Batch) => void,
  ) {
    this.agent = agent;
    this.#log = log;
    this.#runners = runners;
    this.#beforeTurnEnd = beforeTurnEnd;
    const outline = agent.version === builtInVersion ? undefined : outlineOf(agent.machine);
    if (!isDeepStrictEqual(outline, log.state.outline)) this.#unrecorded = outline;
  }

  /** Takes up the calls that an earlier process left open. */
  recover(batch: Batch): void {
    for (const call of this.#log.state.calls.open.values()) this.#run(call, batch);
  }

  /** From now on this process rings the timers, for as long as it happens to live. */
  scheduleTimer(): void {
    this.#alarm.set(this.#log.state.wakesAt);
  }

  /** Those that are due now, and not any that those set in turn. */
  fireDueTimers(batch: Batch): void {
    const { state } = this.#log;
    const now = Date.now();
    while (state.wakesAt !== undefined && state.wakesAt < now && !state.undoing) {
      const timer = nextTimer(state.chart) as ActorPath;
      const macrostep = new Macrostep(this.agent, state.chart);
      const { event } = macrostep.nodeAt(timer.path).chart.timers[timer.id] as {
        event: ChartEvent;
      };
      saveIdleState(macrostep);
      markFiredInIdleState(macrostep.chart, timer);
      const ring = macrostep.takeTimer(timer);
      const spent = macrostep.toPersisted();
      batch.add({ type: "timer", request: batch.nextCallId(), event });
      this.#attempt(batch, event.type, spent, () => {
        ring();
        return macrostep;
      });
    }
  }

  /** Gives why not, with nothing recorded, unless the chart takes it. Then `record` comes first. */
  send(event: ChartEvent, batch: Batch, record: () => void): Failure | undefined {
    const { chart, openTurn } = this.#log.state;
    let macrostep: Macrostep;
    try {
      macrostep = new Macrostep(this.agent, chart);
      if (!openTurn) saveIdleState(macrostep);
      if (macrostep.can(event)) macrostep.send(event);
      else if (chart || isIdle(macrostep)) throw eventRefused(event, macrostep.toPersisted());
      else macrostep.chart.deferred = event;
      if (event.type === "cancel") delete macrostep.chart.deferred;
      deliverDeferred(macrostep);
      macrostep.toPersisted();
    } catch (error) {
      return toFailure(error);
    }
    record();
    this.commit(macrostep, event.type, batch);
    return undefined;
  }

  /** Ends the turn whatever the chart would do, and brings the chart back to where it last rested. */
  abort(batch: Batch, error: Failure, from = this.#log.state.chart): void {
    this.#record(from && restoreIdleState(this.agent, from), "logos.abort", batch);
    if (this.#log.state.openTurn) this.#endTurn(batch, error);
  }

  isIdle(): boolean {
    const { chart } = this.#log.state;
    return !!chart && isTaggedIdle(this.agent.machine, chart);
  }

  /** Leaves no timer to ring, and tells whether there was one. */
  dropTimers(batch: Batch): boolean {
    const { chart } = this.#log.state;
    if (!chart || !nextTimer(chart)) return false;
    this.#record(dropTimers(chart), "logos.cancel", batch);
    return true;
  }

  /** Tells whether the chart was waiting for something other than a prompt. */
  resetToInitialState(batch: Batch): boolean {
    const { chart } = this.#log.state;
    const start = chart && resetToInitialState(this.agent, chart);
    if (start) this.#record(start, "logos.cancel", batch);
    return !!start;
  }

  commit(macrostep: Macrostep, event: string, batch: Batch): void {
    const { state } = this.#log;
    const { chart } = macrostep;
    const [resting, { home }] = [isIdle(macrostep), chart];
    if (resting) delete chart.home;
    const says = macrostep.emitted.some(isReply);
    // Only a changed chart moves with no event to begin its turn.
    if (!state.openTurn && (!resting || says))
      batch.add({ type: "event", request: batch.nextCallId(), event: { type: event } });
    // Before any call is opened, since a model call needs those before it to be answered.
    this.#abandonAllBut(chart, batch);
    this.#publish(macrostep, batch);
    let failure: Failure | undefined;
    try {
      // Tools first, so that a model step beside them does not find their calls neglected.
      const started = macrostep.started.map((each) => ({
        ...each,
        kind: stepOf(each.logic)?.kind,
      }));
      started.sort((a, b) => Number(a.kind === "model") - Number(b.kind === "model"));
      for (const { actor, kind, ...step } of started) {
        const runner = this.#runners[kind ? callTypes[kind] : "actor.call"];
        const call = runner.open({ ...step, src: actor.src }, batch);
        actor.call = call.call;
        this.#run(call, batch);
      }
      this.#record(macrostep.toPersisted(), event, batch);
      if (!resting && isStuck(macrostep)) throw stuck(chart);
    } catch (error) {
      failure = toFailure(error);
    }
    // What cannot be recorded is left behind, with the rest of the move.
    const from = failure?.code === "too_large" ? state.chart && { ...state.chart, home } : chart;
    if (failure) this.abort(batch, failure, from);
    else if (resting && state.openTurn) this.#endTurn(batch, undefined);
  }

  #attempt(
    batch: Batch,
    event: string,
    from: PersistedRootChart | null,
    make: () => Macrostep,
  ): void {
    let macrostep: Macrostep;
    try {
      macrostep = make();
      deliverDeferred(macrostep);
    } catch (error) {
      this.abort(batch, toFailure(error), from);
      return;
    }
    this.commit(macrostep, event, batch);
  }

  #record(chart: PersistedRootChart | null, event: string, batch: Batch): void {
    const before = this.#log.state.chart;
    this.#abandonAllBut(chart, batch);
    const [was, state] = [before?.snapshot.value, chart?.snapshot.value];
    // The built-in loop's states say nothing that its calls do not.
    const moved =
      this.agent.version !== builtInVersion && JSON.stringify(was) !== JSON.stringify(state);
    batch.add({
      type: "step",
      event,
      state: moved ? state : undefined,
      patch: diff(before, chart),
      outline: this.#unrecorded,
    });
    this.#unrecorded = undefined;
  }

  #publish({ emitted, actions }: Macrostep, batch: Batch): void {
    for (const event of emitted)
      batch.add(isReply(event) ? { type: "reply", text: event.text } : { type: "emitted", event });
    batch.afterCommit(() => runActions(actions));
  }

  #abandonAllBut(chart: PersistedRootChart | null, batch: Batch): void {
    const awaited = new Set(actorsIn(chart).map(({ actor }) => actor.call));
    for (const call of [...this.#log.state.calls.open.values()]) {
      if (awaited.has(call.call)) continue;
      this.#runners[call.type].abandon(call, batch);
      batch.afterCommit(() => this.#running.get(call.call)?.abort());
    }
  }

  #endTurn(batch: Batch, error: Failure | undefined): void {
    const { state } = this.#log;
    this.#beforeTurnEnd(batch);
    const parent = state.delegatedTurn === state.openTurn ? state.parent?.session : undefined;
    // Nobody would hear of what a sub-agent did after it had answered.
    if (parent) this.dropTimers(batch);
    batch.add({
      type: "turn.end",
      digest: state.calls.projection.digest(),
      error: error ?? (state.openTurn?.cancelled && turnCancelled),
      wakesAt: state.wakesAt,
      parent,
      busy: state.queue.size + state.calls.abandonedSubAgents.size > 0 || undefined,
    });
  }

  #run(call: OpenCall, batch: Batch): void {
    batch.afterCommit(() => {
      const place = this.#placeOf(call);
      const logic = place && logicAt(this.agent.machine, this.#log.state.chart, place);
      if (!logic || this.#running.has(call.call)) return;
      const controller = new AbortController();
      this.#running.set(call.call, controller);
      this.#runners[call.type]
        .run(call, { logic, signal: controller.signal })
        .then((result) => this.#log.commit((next) => this.#settle(call, result, next)))
        .catch((error) => this.#log.break(error))
        .finally(() => this.#running.delete(call.call));
    });
  }

  #settle(call: OpenCall, result: StepResult, batch: Batch): void {
    const { chart } = this.#log.state;
    const place = this.#placeOf(call);
    // It was abandoned meanwhile, and has had its one result.
    if (!place) return;
    for (const entry of result.entries) batch.add(entry);
    const ending = "next" in result ? "retry" : "error" in result ? "error" : "done";
    this.#attempt(batch, `xstate.${ending}.actor.${place.id}`, chart, () => {
      const macrostep = new Macrostep(this.agent, chart);
      if (!("next" in result)) macrostep.completeActor(place, result)();
      else {
        const next = result.next(batch);
        Object.assign(macrostep.nodeAt(place.path).chart.actors[place.id] ?? {}, {
          call: next.call,
        });
        this.#run(next, batch);
      }
      return macrostep;
    });
  }

  #placeOf({ call }: OpenCall): ActorPath | undefined {
    return actorsIn(this.#log.state.chart).find(({ actor }) => actor.call === call);
  }
}

function isReply(event: ChartEvent): event is ChartEvent & { text: string } {
  return event.type === "reply";
}

function stuck({ snapshot }: PersistedRootChart): LogosError {
  const state = describeState(snapshot.value);
  const why =
    'It has no step running, no timer and no event to wait for. Give it tags: "idle", or a way out.';
  return new LogosError("agent_failed", `The statechart is stuck in state "${state}". ${why}`);
}
