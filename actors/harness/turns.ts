import { type Failure, messageOf, toFailure } from "../../protocol/errors.ts";
import type { ChartEvent } from "../../store/chart/persisted-chart.ts";
import type { Decision, Prompt } from "../../store/session/entries.ts";
import { type Turn, turnCancelled } from "../../store/session/state.ts";
import type { Macrostep } from "../chart/macrostep.ts";
import { isCompatible } from "../chart/migrate-snapshot.ts";
import { builtInVersion } from "./agent/compile.ts";
import { migrateAgent } from "./agent/migrate.ts";
import { deliverDeferred } from "./idle-state.ts";
import type { Interpreter } from "./interpreter.ts";
import { blockedReason, type CancelRequest } from "./requests.ts";
import type { Batch, SessionWriter } from "./session-writer.ts";

const maxQueuedPrompts = 1000;

/** Decides when a session's turns begin, go on and end. Each method adds to the batch it is given. */
export class Turns {
  readonly #log: SessionWriter;
  readonly #interpreter: Interpreter;
  readonly #maxResumes: number;
  /** This process is running the session, as opposed to having only read about it. */
  #driving = false;

  constructor(log: SessionWriter, interpreter: Interpreter, maxResumes: number) {
    this.#log = log;
    this.#interpreter = interpreter;
    this.#maxResumes = maxResumes;
    log.complete = (batch) => this.#beginQueued(batch);
    log.changes.listen(() => this.#driving && interpreter.scheduleTimer());
  }

  get isActive(): boolean {
    return this.#driving;
  }

  /** Goes on from wherever the last process stopped. If that was at work, this is a cold switch. */
  resume(batch: Batch, askedBy?: string): void {
    const { state } = this.#log;
    if (state.undoing) return;
    if (!this.#driving) {
      const interrupted = state.calls.needProcess;
      if (!this.#fit(batch) || (state.held && !askedBy)) return;
      if ([...state.calls.open.keys()].some((call) => state.isCallOfForkedSession(call))) {
        const message = "The turn was left to the session that this one is a fork of.";
        this.#interpreter.abort(batch, { code: "cancelled", message });
      }
      const resumes = interrupted && state.calls.needProcess;
      if (resumes && state.coldSwitches >= this.#maxResumes && !askedBy) {
        const reason = `its process died ${state.coldSwitches + 1} times in a row at the same step`;
        batch.add({ type: "held", reason });
        return;
      }
      if (resumes || state.held || state.dormant) batch.add({ type: "resumed", request: askedBy });
      this.#driving = true;
      this.#interpreter.recover(batch);
    }
    // Before whatever has come since, which a deadline that has passed must not let in.
    this.#interpreter.fireDueTimers(batch);
  }

  /** Gives why not, if it was neither taken nor queued. */
  prompt(request: string, prompt: Prompt, batch: Batch): Failure | undefined {
    const { state } = this.#log;
    this.resume(batch);
    if (state.turns.has(request) || state.queue.has(request)) return undefined;
    if (state.held) return this.#refusal("prompt");
    if (!state.openTurn && !state.undoing && state.queue.size === 0)
      return this.#begin(request, prompt, batch);
    if (state.queue.size >= maxQueuedPrompts) {
      return { code: "too_large", message: `${maxQueuedPrompts} prompts are already queued.` };
    }
    batch.add({ type: "prompt.queued", request, ...prompt });
    return undefined;
  }

  /** `recorded` is for an event whose data another entry will hold. */
  send(request: string, event: ChartEvent, batch: Batch, recorded = event): Failure | undefined {
    const { state } = this.#log;
    this.resume(batch);
    if (state.turns.has(request)) return undefined;
    if (state.held) return this.#refusal("event");
    if (state.undoing) return { code: "event_refused", message: "The session is being undone." };
    return this.#interpreter.send(event, batch, () =>
      batch.add({ type: "event", request, event: recorded }),
    );
  }

  /** Records a decision on withheld calls, or gives why not. A refusal records no part of it. */
  decide(request: string, calls: string[], decision: Decision, batch: Batch): Failure | undefined {
    const { state } = this.#log;
    this.resume(batch);
    if (state.turns.has(request)) return undefined;
    if (state.held) return this.#refusal("decision");
    if (calls.some((call) => state.calls.approvals.get(call) !== null))
      return { code: "conflict", message: "That call was decided or cancelled in the meantime." };
    for (const call of new Set(calls))
      batch.add({ type: "approval.decision", call, request, ...decision });
    return undefined;
  }

  /**
   * Tells whether there was anything to cancel. With no turn, it is the queue and the timers that are
   * cancelled. Every cancel is recorded, so that one which is sent again cannot end a later turn.
   */
  cancel(id: string, { request, onTheirWay = [] }: CancelRequest, batch: Batch): boolean {
    const { state } = this.#log;
    if (state.turns.has(id) || state.cancels.has(id)) return state.cancels.get(id) ?? true;
    const turn = state.openTurn;
    const isUnseen = (each: string): boolean => !state.turns.has(each) && !state.queue.has(each);
    let withdrew: string[] = [];
    let found = true;
    if (turn && (request === undefined || state.turns.get(request) === turn)) {
      this.#cancelTurn(id, turn, batch);
    } else if (request !== undefined) {
      withdrew = [request].filter(isUnseen);
      found = state.queue.has(request) && this.#drop([request], batch);
    } else {
      withdrew = [...new Set(onTheirWay)].filter(isUnseen);
      const halted = this.cancelAll(batch);
      found = this.#interpreter.resetToInitialState(batch) || halted || withdrew.length > 0;
    }
    if (!state.turns.has(id))
      batch.add({
        type: "cancel.seen",
        request: id,
        found,
        ...(withdrew.length > 0 && { withdrew }),
      });
    return found;
  }

  /** A chart that takes `cancel` is given one chance to end the turn in its own way. */
  #cancelTurn(id: string, turn: Turn, batch: Batch): void {
    const { state } = this.#log;
    const event = { type: "cancel" };
    const record = (): unknown => batch.add({ type: "cancel", request: id });
    const listens =
      !turn.cancelled && !state.held && !state.dormant && state.chart?.accepts.includes("cancel");
    if (listens && this.#fit(batch) && !turn.ended) {
      if (!this.#interpreter.send(event, batch, record)) {
        this.resume(batch);
        if (turn.ended || !this.#interpreter.isIdle()) return;
      }
    }
    if (!turn.ended) {
      record();
      this.#abort(batch);
    }
    if (state.queue.size > 0 && !state.dormant) this.resume(batch);
  }

  /** Ends the turn whatever the chart would do, and drops the queue and the timers, if any. */
  cancelAll(batch: Batch): boolean {
    const { state } = this.#log;
    const queued = this.#drop([...state.queue.keys()], batch);
    const misfit = !this.#fit(batch);
    const had = misfit || state.openTurn !== undefined;
    if (had) this.#abort(batch);
    const timed = this.#interpreter.dropTimers(batch);
    // Or it could wait for ever, where its timer was the way out.
    if (timed) this.#interpreter.resetToInitialState(batch);
    return queued || had || timed;
  }

  /** For a chart that took `cancel`, and then came to wait for something instead of ending. */
  forceCancel(id: string, batch: Batch): void {
    const turn = this.#log.state.turns.get(id);
    if (turn && !turn.ended) this.#abort(batch);
  }

  #abort(batch: Batch): void {
    const { state } = this.#log;
    const fit = this.#fit(batch);
    if (!fit || state.openTurn)
      this.#interpreter.abort(batch, turnCancelled, fit ? state.chart : null);
  }

  #beginQueued(batch: Batch): void {
    const { state } = this.#log;
    for (const [request, { text, fields, seq }] of state.queue) {
      if (!this.#driving || state.openTurn || state.undoing) return;
      const error = this.#begin(request, { text, fields }, batch);
      if (error) batch.add({ type: "prompt.dropped", request, error, queued: seq });
    }
  }

  #begin(request: string, { text, fields }: Prompt, batch: Batch): Failure | undefined {
    const record = (): unknown => batch.add({ type: "prompt", request, text, fields });
    return this.#interpreter.send({ ...fields, type: "prompt", text }, batch, record);
  }

  #drop(requests: string[], batch: Batch): boolean {
    for (const request of requests) {
      const queued = this.#log.state.queue.get(request)?.seq;
      batch.add({ type: "prompt.dropped", request, error: turnCancelled, queued });
    }
    return requests.length > 0;
  }

  #refusal(what: string): Failure {
    const { code, message } = toFailure(blockedReason(this.#log.state));
    return { code, message: `The ${what} was not taken. ${message}` };
  }

  /** Carries the record over to the chart as it now is, or puts the session on hold. */
  #fit(batch: Batch): boolean {
    const { chart, held, openTurn } = this.#log.state;
    const { agent } = this.#interpreter;
    if (!chart || (isCompatible(agent, chart) && !held?.misfit)) return true;
    // The built-in loop keeps nothing between turns.
    if (chart.version === builtInVersion && !openTurn) {
      this.#interpreter.abort(batch, turnCancelled, null);
      return true;
    }
    let macrostep: Macrostep;
    try {
      macrostep = migrateAgent(agent, chart);
      // The change may itself begin a turn, which must have somewhere to go back to.
      if (!openTurn)
        macrostep.chart.home = { value: macrostep.chart.snapshot.value, actors: {}, timers: {} };
      deliverDeferred(macrostep);
    } catch (error) {
      const reason = messageOf(error);
      if (held?.reason !== reason) batch.add({ type: "held", reason, misfit: true });
      return false;
    }
    this.#interpreter.commit(macrostep, "logos.refit", batch);
    return true;
  }
}
