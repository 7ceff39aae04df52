import { type Failure, messageOf, toFailure } from "../../protocol/errors.ts";
import type { ChartEvent } from "../../store/chart/persisted-chart.ts";
import type { Decision, Prompt } from "../../store/session/entries.ts";
import { type Turn, turnCancelled } from "../../store/session/state.ts";
import type { Move } from "../chart/macrostep.ts";
import { fits } from "../chart/migrate-snapshot.ts";
import { builtInVersion } from "./agent/compile.ts";
import { carryOver } from "./agent/migrate.ts";
import { deliverDeferred } from "./idle-state.ts";
import type { Interpreter } from "./interpreter.ts";
import { blockageOf, type CancelRequest } from "./requests.ts";
import type { Batch, SessionLog } from "./session-writer.ts";

const maxQueuedPrompts = 1000;

/** Decides when a session's turns begin, go on and end. Each method adds to the batch it is given. */
export class Turns {
  readonly #log: SessionLog;
  readonly #interpreter: Interpreter;
  readonly #maxResumes: number;
  /** This process is running the session, as opposed to having only read about it. */
  #driving = false;

  constructor(log: SessionLog, interpreter: Interpreter, maxResumes: number) {
    this.#log = log;
    this.#interpreter = interpreter;
    this.#maxResumes = maxResumes;
    log.complete = (batch) => this.#beginQueued(batch);
    log.changes.listen(() => this.#driving && interpreter.setAlarm());
  }

  get driving(): boolean {
    return this.#driving;
  }

  /** Goes on from wherever the last process stopped. If that was at work, this is a cold switch. */
  takeUp(batch: Batch, askedBy?: string): void {
    const { fold } = this.#log;
    if (fold.undoing) return;
    if (!this.#driving) {
      const interrupted = fold.calls.running;
      if (!this.#fit(batch) || (fold.held && !askedBy)) return;
      if ([...fold.calls.open.keys()].some((call) => fold.inherits(call))) {
        const message = "The turn was left to the session that this one is a fork of.";
        this.#interpreter.abort(batch, { code: "cancelled", message });
      }
      const resumes = interrupted && fold.calls.running;
      if (resumes && fold.resumes >= this.#maxResumes && !askedBy) {
        const reason = `its process died ${fold.resumes + 1} times in a row at the same step`;
        batch.add({ type: "held", reason });
        return;
      }
      if (resumes || fold.held || fold.dormant) batch.add({ type: "resumed", request: askedBy });
      this.#driving = true;
      this.#interpreter.recover(batch);
    }
    // Before whatever has come since, which a deadline that has passed must not let in.
    this.#interpreter.ringDue(batch);
  }

  /** Gives why not, if it was neither taken nor queued. */
  prompt(request: string, prompt: Prompt, batch: Batch): Failure | undefined {
    const { fold } = this.#log;
    this.takeUp(batch);
    if (fold.turns.has(request) || fold.queue.has(request)) return undefined;
    if (fold.held) return this.#refusal("prompt");
    if (!fold.unfinished && !fold.undoing && fold.queue.size === 0)
      return this.#begin(request, prompt, batch);
    if (fold.queue.size >= maxQueuedPrompts) {
      return { code: "too_large", message: `${maxQueuedPrompts} prompts are already queued.` };
    }
    batch.add({ type: "prompt.queued", request, ...prompt });
    return undefined;
  }

  /** `recorded` is for an event whose data another entry will hold. */
  send(request: string, event: ChartEvent, batch: Batch, recorded = event): Failure | undefined {
    const { fold } = this.#log;
    this.takeUp(batch);
    if (fold.turns.has(request)) return undefined;
    if (fold.held) return this.#refusal("event");
    if (fold.undoing) return { code: "event_refused", message: "The session is being undone." };
    return this.#interpreter.offer(event, batch, () =>
      batch.add({ type: "event", request, event: recorded }),
    );
  }

  /** Records a decision on withheld calls, or gives why not. A refusal records no part of it. */
  decide(request: string, calls: string[], decision: Decision, batch: Batch): Failure | undefined {
    const { fold } = this.#log;
    this.takeUp(batch);
    if (fold.turns.has(request)) return undefined;
    if (fold.held) return this.#refusal("decision");
    if (calls.some((call) => fold.calls.approvals.get(call) !== null))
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
    const { fold } = this.#log;
    if (fold.turns.has(id) || fold.cancels.has(id)) return fold.cancels.get(id) ?? true;
    const turn = fold.unfinished;
    const isUnseen = (each: string): boolean => !fold.turns.has(each) && !fold.queue.has(each);
    let withdrew: string[] = [];
    let found = true;
    if (turn && (request === undefined || fold.turns.get(request) === turn)) {
      this.#cancelTurn(id, turn, batch);
    } else if (request !== undefined) {
      withdrew = [request].filter(isUnseen);
      found = fold.queue.has(request) && this.#drop([request], batch);
    } else {
      withdrew = [...new Set(onTheirWay)].filter(isUnseen);
      const halted = this.halt(batch);
      found = this.#interpreter.returnToStart(batch) || halted || withdrew.length > 0;
    }
    if (!fold.turns.has(id))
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
    const { fold } = this.#log;
    const event = { type: "cancel" };
    const record = (): unknown => batch.add({ type: "cancel", request: id });
    const listens =
      !turn.cancelled && !fold.held && !fold.dormant && fold.chart?.accepts.includes("cancel");
    if (listens && this.#fit(batch) && !turn.ended) {
      if (!this.#interpreter.offer(event, batch, record)) {
        this.takeUp(batch);
        if (turn.ended || !this.#interpreter.isIdle()) return;
      }
    }
    if (!turn.ended) {
      record();
      this.#abort(batch);
    }
    if (fold.queue.size > 0 && !fold.dormant) this.takeUp(batch);
  }

  /** Ends the turn whatever the chart would do, and drops the queue and the timers, if any. */
  halt(batch: Batch): boolean {
    const { fold } = this.#log;
    const queued = this.#drop([...fold.queue.keys()], batch);
    const misfit = !this.#fit(batch);
    const had = misfit || fold.unfinished !== undefined;
    if (had) this.#abort(batch);
    const timed = this.#interpreter.dropTimers(batch);
    // Or it could wait for ever, where its timer was the way out.
    if (timed) this.#interpreter.returnToStart(batch);
    return queued || had || timed;
  }

  /** For a chart that took `cancel`, and then came to wait for something instead of ending. */
  insist(id: string, batch: Batch): void {
    const turn = this.#log.fold.turns.get(id);
    if (turn && !turn.ended) this.#abort(batch);
  }

  #abort(batch: Batch): void {
    const { fold } = this.#log;
    const fit = this.#fit(batch);
    if (!fit || fold.unfinished)
      this.#interpreter.abort(batch, turnCancelled, fit ? fold.chart : null);
  }

  #beginQueued(batch: Batch): void {
    const { fold } = this.#log;
    for (const [request, { text, fields, seq }] of fold.queue) {
      if (!this.#driving || fold.unfinished || fold.undoing) return;
      const error = this.#begin(request, { text, fields }, batch);
      if (error) batch.add({ type: "prompt.dropped", request, error, queued: seq });
    }
  }

  #begin(request: string, { text, fields }: Prompt, batch: Batch): Failure | undefined {
    const record = (): unknown => batch.add({ type: "prompt", request, text, fields });
    return this.#interpreter.offer({ ...fields, type: "prompt", text }, batch, record);
  }

  #drop(requests: string[], batch: Batch): boolean {
    for (const request of requests) {
      const queued = this.#log.fold.queue.get(request)?.seq;
      batch.add({ type: "prompt.dropped", request, error: turnCancelled, queued });
    }
    return requests.length > 0;
  }

  #refusal(what: string): Failure {
    const { code, message } = toFailure(blockageOf(this.#log.fold));
    return { code, message: `The ${what} was not taken. ${message}` };
  }

  /** Carries the record over to the chart as it now is, or puts the session on hold. */
  #fit(batch: Batch): boolean {
    const { chart, held, unfinished } = this.#log.fold;
    const { agent } = this.#interpreter;
    if (!chart || (fits(agent, chart) && !held?.misfit)) return true;
    // The built-in loop keeps nothing between turns.
    if (chart.version === builtInVersion && !unfinished) {
      this.#interpreter.abort(batch, turnCancelled, null);
      return true;
    }
    let move: Move;
    try {
      move = carryOver(agent, chart);
      // The change may itself begin a turn, which must have somewhere to go back to.
      if (!unfinished)
        move.chart.home = { value: move.chart.snapshot.value, actors: {}, timers: {} };
      deliverDeferred(move);
    } catch (error) {
      const reason = messageOf(error);
      if (held?.reason !== reason) batch.add({ type: "held", reason, misfit: true });
      return false;
    }
    this.#interpreter.commit(move, "logos.refit", batch);
    return true;
  }
}
