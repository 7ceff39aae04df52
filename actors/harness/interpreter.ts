import { isDeepStrictEqual } from "node:util";
import { Alarm } from "../../protocol/async/wall-clock-timer.ts";
import { type Failure, LogosError, toFailure } from "../../protocol/errors.ts";
import type { Outline } from "../../store/chart/outline.ts";
import { diff } from "../../store/chart/patch.ts";
import {
  actorsIn,
  type ChartEvent,
  describeState,
  nextTimer,
  type Place,
  type RootChart,
} from "../../store/chart/persisted-chart.ts";
import type { OpenCall } from "../../store/session/calls.ts";
import { turnCancelled } from "../../store/session/state.ts";
import { logicAt } from "../chart/compile.ts";
import { refusal, runActions } from "../chart/effects.ts";
import { Move } from "../chart/macrostep.ts";
import { outlineOf } from "../chart/outline.ts";
import { builtInVersion, type CompiledAgent } from "./agent/compile.ts";
import { stepOf } from "./agent/steps.ts";
import {
  deliverDeferred,
  dropTimers,
  goHome,
  goToStart,
  isStuck,
  isTaggedIdle,
  noteHome,
  rests,
  spendAtHome,
} from "./idle-state.ts";
import type { Batch, SessionLog } from "./session-writer.ts";
import type { Settlement, StepRunner } from "./steps/step-runner.ts";

type Runners = Record<OpenCall["type"], StepRunner>;

const callTypes = { model: "model.request", tool: "tool.call", agent: "agent.call" } as const;

/**
 * Drives a statechart durably. Each step commits its event, the patch to the snapshot and the calls
 * that it starts together, and only then runs them. Recovery reads the snapshot and sends the open
 * calls again: it never evaluates a guard or an `assign`.
 */
export class Interpreter {
  readonly agent: CompiledAgent;
  readonly #log: SessionLog;
  readonly #runners: Runners;
  readonly #beforeTurnEnd: (batch: Batch) => void;
  readonly #running = new Map<string, AbortController>();
  readonly #alarm = new Alarm(() => this.#log.post((batch) => this.ringDue(batch)));
  #unrecorded: Outline | undefined;

  constructor(
    agent: CompiledAgent,
    log: SessionLog,
    runners: Runners,
    beforeTurnEnd: (batch: Batch) => void,
  ) {
    this.agent = agent;
    this.#log = log;
    this.#runners = runners;
    this.#beforeTurnEnd = beforeTurnEnd;
    const outline = agent.version === builtInVersion ? undefined : outlineOf(agent.machine);
    if (!isDeepStrictEqual(outline, log.fold.outline)) this.#unrecorded = outline;
  }

  /** Takes up the calls that an earlier process left open. */
  recover(batch: Batch): void {
    for (const call of this.#log.fold.calls.open.values()) this.#run(call, batch);
  }

  /** From now on this process rings the timers, for as long as it happens to live. */
  setAlarm(): void {
    this.#alarm.set(this.#log.fold.wakesAt);
  }

  /** Those that are due now, and not any that those set in turn. */
  ringDue(batch: Batch): void {
    const { fold } = this.#log;
    const now = Date.now();
    while (fold.wakesAt !== undefined && fold.wakesAt < now && !fold.undoing) {
      const timer = nextTimer(fold.chart) as Place;
      const move = new Move(this.agent, fold.chart);
      const { event } = move.nodeAt(timer.path).chart.timers[timer.id] as { event: ChartEvent };
      noteHome(move);
      spendAtHome(move.chart, timer);
      const ring = move.spend(timer);
      const spent = move.finish();
      batch.add({ type: "timer", request: batch.nextCallId(), event });
      this.#attempt(batch, event.type, spent, () => {
        ring();
        return move;
      });
    }
  }

  /** Gives why not, with nothing recorded, unless the chart takes it. Then `record` comes first. */
  offer(event: ChartEvent, batch: Batch, record: () => void): Failure | undefined {
    const { chart, unfinished } = this.#log.fold;
    let move: Move;
    try {
      move = new Move(this.agent, chart);
      if (!unfinished) noteHome(move);
      if (move.can(event)) move.send(event);
      else if (chart || rests(move)) throw refusal(event, move.finish());
      else move.chart.deferred = event;
      if (event.type === "cancel") delete move.chart.deferred;
      deliverDeferred(move);
      move.finish();
    } catch (error) {
      return toFailure(error);
    }
    record();
    this.commit(move, event.type, batch);
    return undefined;
  }

  /** Ends the turn whatever the chart would do, and brings the chart back to where it last rested. */
  abort(batch: Batch, error: Failure, from = this.#log.fold.chart): void {
    this.#record(from && goHome(this.agent, from), "logos.abort", batch);
    if (this.#log.fold.unfinished) this.#endTurn(batch, error);
  }

  isIdle(): boolean {
    const { chart } = this.#log.fold;
    return !!chart && isTaggedIdle(this.agent.machine, chart);
  }

  /** Leaves no timer to ring, and tells whether there was one. */
  dropTimers(batch: Batch): boolean {
    const { chart } = this.#log.fold;
    if (!chart || !nextTimer(chart)) return false;
    this.#record(dropTimers(chart), "logos.cancel", batch);
    return true;
  }

  /** Tells whether the chart was waiting for something other than a prompt. */
  returnToStart(batch: Batch): boolean {
    const { chart } = this.#log.fold;
    const start = chart && goToStart(this.agent, chart);
    if (start) this.#record(start, "logos.cancel", batch);
    return !!start;
  }

  commit(move: Move, event: string, batch: Batch): void {
    const { fold } = this.#log;
    const { chart } = move;
    const [resting, { home }] = [rests(move), chart];
    if (resting) delete chart.home;
    const says = move.emitted.some(isReply);
    // Only a changed chart moves with no event to begin its turn.
    if (!fold.unfinished && (!resting || says))
      batch.add({ type: "event", request: batch.nextCallId(), event: { type: event } });
    // Before any call is opened, since a model call needs those before it to be answered.
    this.#abandonAllBut(chart, batch);
    this.#publish(move, batch);
    let failure: Failure | undefined;
    try {
      // Tools first, so that a model step beside them does not find their calls neglected.
      const started = move.started.map((each) => ({ ...each, kind: stepOf(each.logic)?.kind }));
      started.sort((a, b) => Number(a.kind === "model") - Number(b.kind === "model"));
      for (const { actor, kind, ...step } of started) {
        const runner = this.#runners[kind ? callTypes[kind] : "actor.call"];
        const call = runner.open({ ...step, src: actor.src }, batch);
        actor.call = call.call;
        this.#run(call, batch);
      }
      this.#record(move.finish(), event, batch);
      if (!resting && isStuck(move)) throw stuck(chart);
    } catch (error) {
      failure = toFailure(error);
    }
    // What cannot be recorded is left behind, with the rest of the move.
    const from = failure?.code === "too_large" ? fold.chart && { ...fold.chart, home } : chart;
    if (failure) this.abort(batch, failure, from);
    else if (resting && fold.unfinished) this.#endTurn(batch, undefined);
  }

  #attempt(batch: Batch, event: string, from: RootChart | null, make: () => Move): void {
    let move: Move;
    try {
      move = make();
      deliverDeferred(move);
    } catch (error) {
      this.abort(batch, toFailure(error), from);
      return;
    }
    this.commit(move, event, batch);
  }

  #record(chart: RootChart | null, event: string, batch: Batch): void {
    const before = this.#log.fold.chart;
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

  #publish({ emitted, actions }: Move, batch: Batch): void {
    for (const event of emitted)
      batch.add(isReply(event) ? { type: "reply", text: event.text } : { type: "emitted", event });
    batch.afterCommit(() => runActions(actions));
  }

  #abandonAllBut(chart: RootChart | null, batch: Batch): void {
    const awaited = new Set(actorsIn(chart).map(({ actor }) => actor.call));
    for (const call of [...this.#log.fold.calls.open.values()]) {
      if (awaited.has(call.call)) continue;
      this.#runners[call.type].abandon(call, batch);
      batch.afterCommit(() => this.#running.get(call.call)?.abort());
    }
  }

  #endTurn(batch: Batch, error: Failure | undefined): void {
    const { fold } = this.#log;
    this.#beforeTurnEnd(batch);
    const parent = fold.delegated === fold.unfinished ? fold.parent?.session : undefined;
    // Nobody would hear of what a sub-agent did after it had answered.
    if (parent) this.dropTimers(batch);
    batch.add({
      type: "turn.end",
      digest: fold.calls.projection.digest(),
      error: error ?? (fold.unfinished?.cancelled && turnCancelled),
      wakesAt: fold.wakesAt,
      parent,
      busy: fold.queue.size + fold.calls.unstopped.size > 0 || undefined,
    });
  }

  #run(call: OpenCall, batch: Batch): void {
    batch.afterCommit(() => {
      const place = this.#placeOf(call);
      const logic = place && logicAt(this.agent.machine, this.#log.fold.chart, place);
      if (!logic || this.#running.has(call.call)) return;
      const controller = new AbortController();
      this.#running.set(call.call, controller);
      this.#runners[call.type]
        .run(call, { logic, signal: controller.signal })
        .then((settlement) => this.#log.commit((next) => this.#settle(call, settlement, next)))
        .catch((error) => this.#log.break(error))
        .finally(() => this.#running.delete(call.call));
    });
  }

  #settle(call: OpenCall, settlement: Settlement, batch: Batch): void {
    const { chart } = this.#log.fold;
    const place = this.#placeOf(call);
    // It was abandoned meanwhile, and has had its one result.
    if (!place) return;
    for (const entry of settlement.entries) batch.add(entry);
    const ending = "next" in settlement ? "retry" : "error" in settlement ? "error" : "done";
    this.#attempt(batch, `xstate.${ending}.actor.${place.id}`, chart, () => {
      const move = new Move(this.agent, chart);
      if (!("next" in settlement)) move.close(place, settlement)();
      else {
        const next = settlement.next(batch);
        Object.assign(move.nodeAt(place.path).chart.actors[place.id] ?? {}, { call: next.call });
        this.#run(next, batch);
      }
      return move;
    });
  }

  #placeOf({ call }: OpenCall): Place | undefined {
    return actorsIn(this.#log.fold.chart).find(({ actor }) => actor.call === call);
  }
}

function isReply(event: ChartEvent): event is ChartEvent & { text: string } {
  return event.type === "reply";
}

function stuck({ snapshot }: RootChart): LogosError {
  const state = describeState(snapshot.value);
  const why =
    'It has no step running, no timer and no event to wait for. Give it tags: "idle", or a way out.';
  return new LogosError("agent_failed", `The statechart is stuck in state "${state}". ${why}`);
}
