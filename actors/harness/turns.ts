// Decides when a session's turns begin, continue and end. The harness calls one method for each request,
// inside a commit, and the method adds its entries to that commit's batch. What the chart itself does
// is left to the `Interpreter`. The harness has already recalled each request that it names here.

import { isDeepStrictEqual } from "node:util";
import { type Failure, messageOf, toFailure } from "../../protocol/errors.ts";
import {
  type ActorPath,
  type ChartEvent,
  migrationEventType,
  type PersistedRootChart,
  positionsOfRunningSteps,
  timersIn,
} from "../../store/chart/persisted-chart.ts";
import type { Decision } from "../../store/session/calls/verdicts.ts";
import { infoOfFile } from "../../store/session/conversation/files.ts";
import { type Keyed, type Prompt, promptIn } from "../../store/session/entries.ts";
import { isInPhase, needsProcess } from "../../store/session/phase.ts";
import { type Turn, turnCancelled } from "../../store/session/requests/turn.ts";
import type { Macrostep } from "../chart/macrostep.ts";
import { isCompatible } from "../chart/migrate-snapshot.ts";
import { isDisposable, migrateAgent } from "./agent/migrate.ts";
import { recordDecision, withdrawDeferred } from "./guards/decisions.ts";
import { recordSettlement, type Settlement } from "./guards/settlements.ts";
import { unfinishedCleanup } from "./interpreter/cleanup.ts";
import { deliverDeferred } from "./interpreter/idle-state.ts";
import type { Interpreter } from "./interpreter/interpreter.ts";
import { whyQueueIsFull } from "./queue-limits.ts";
import { blockedReason, type CancelRequest } from "./requests.ts";
import type { SessionBatch, SessionWriter } from "./session-writer.ts";

interface TurnsOptions {
  maxColdSwitches: number;
  /** The last harness died in a process with others, so its death does not count towards that limit. */
  sharedDeath: boolean;
  /** While this returns false, prompts stay in the queue. */
  mayBeginTurn(): boolean;
}

export class Turns {
  readonly #writer: SessionWriter;
  readonly #interpreter: Interpreter;
  readonly #options: TurnsOptions;
  #isActive = false;

  constructor(writer: SessionWriter, interpreter: Interpreter, options: TurnsOptions) {
    this.#writer = writer;
    this.#interpreter = interpreter;
    this.#options = options;
    writer.beforeCommit.listen((batch) => this.#continueWork(batch));
    writer.changes.listen(() => this.#isActive && interpreter.scheduleTimer());
  }

  /**
   * Whether this harness runs the session's calls and timers. It does not until `resume` succeeds, so a
   * harness that was started only for a dry run, say, sets no work going.
   */
  get isActive(): boolean {
    return this.#isActive;
  }

  /** Whether this harness has work to do now. */
  get isBusy(): boolean {
    const { state } = this.#writer;
    return state.calls.abandonedSubAgents.size > 0 || (this.#isActive && needsProcess(state));
  }

  /** Whether this harness is running a chart that is handling a cancel or a failure. */
  get isCleaningUp(): boolean {
    return this.#isActive && this.#writer.state.chart?.cleanup !== undefined;
  }

  /**
   * Continues from wherever the last harness stopped, unless this one is active already. `request` is
   * given when a person has asked for the resume, and only that lifts a hold.
   */
  resume(batch: SessionBatch, request?: string): void {
    if (isInPhase(this.#writer.state, "undoing")) return;
    if (!this.#isActive) this.#activate(batch, request);
    // Overdue timers fire before the new request is handled. Otherwise an event that arrives after a
    // deadline could be accepted as if it were on time.
    if (this.#isActive) this.#interpreter.fireDueTimers(batch);
  }

  /** Begins a turn or queues the prompt, or returns why not. A resent prompt only resumes. */
  prompt(request: string, prompt: Prompt, batch: SessionBatch): Failure | undefined {
    const { state } = this.#writer;
    this.resume(batch);
    if (state.turnOf(request) || state.queue.has(request)) return undefined;
    if (isInPhase(state, "held")) return this.#refusal("prompt");
    if (isInPhase(state, "idle") && this.#options.mayBeginTurn())
      return this.#begin(request, prompt, batch);
    const message = whyQueueIsFull(state.queue, prompt);
    if (message) return { code: "too_large", message };
    batch.add({ type: "prompt.queued", request, ...prompt });
    return undefined;
  }

  /**
   * Records a prompt for a session that may not run yet. Returns whether it is now in the queue. One that
   * would be refused is left out, and gets its refusal from `prompt`.
   */
  queue(request: string, prompt: Prompt, batch: SessionBatch): boolean {
    const { state } = this.#writer;
    if (state.queue.has(request)) return true;
    const mayQueue = !whyQueueIsFull(state.queue, prompt) && !isInPhase(state, "held", "undoing");
    if (!mayQueue || state.turnOf(request)) return false;
    // Nothing but a request wakes a dormant session, so its prompt would not be resumed after a kill.
    if (isInPhase(state, "dormant")) batch.add({ type: "resumed" });
    batch.add({ type: "prompt.queued", request, ...prompt });
    return true;
  }

  /**
   * Sends the chart an event, and returns the reason if it is refused. `recorded` is stored in the
   * event's place, for an event whose data another entry holds.
   */
  send(
    request: string,
    event: ChartEvent,
    batch: SessionBatch,
    { recorded = event, digest }: { recorded?: ChartEvent } & Keyed = {},
  ): Failure | undefined {
    const { state } = this.#writer;
    this.resume(batch);
    if (state.turnOf(request) || state.queue.has(request)) return undefined;
    if (isInPhase(state, "held")) return this.#refusal("event");
    if (isInPhase(state, "undoing"))
      return { code: "event_refused", message: "The session is being undone." };
    if (state.chart?.cleanup?.steps)
      return { code: "event_refused", message: "The turn's steps are being stopped." };
    return this.#interpreter.send(event, batch, () =>
      batch.add({ type: "event", request, event: recorded, digest }),
    );
  }

  /** Fires a timer before its time, for a drill. Does nothing if the timer has gone meanwhile. */
  ring(request: string, timer: ActorPath, batch: SessionBatch): void {
    const { state } = this.#writer;
    this.resume(batch);
    const mayFire = this.#isActive && !isInPhase(state, "undoing") && !state.chart?.cleanup?.steps;
    const isSet = timersIn(state.chart).some(({ path, id }) =>
      isDeepStrictEqual({ path, id }, timer),
    );
    if (mayFire && isSet && !state.turnOf(request))
      this.#interpreter.fireTimer(request, timer, batch);
  }

  /** Records a decision on calls that await approval. Otherwise records none of it, and returns why. */
  decide(
    request: string,
    calls: string[],
    decision: Decision,
    batch: SessionBatch,
  ): Failure | undefined {
    const { state } = this.#writer;
    this.resume(batch);
    if (state.turnOf(request) || state.queue.has(request)) return undefined;
    if (isInPhase(state, "held")) return this.#refusal("decision");
    const awaiting = new Set(state.calls.gates.awaitingDecision.map(({ call }) => call));
    if (calls.some((call) => !awaiting.has(call)))
      return {
        code: "conflict",
        message: "That call was decided or cancelled in the meantime, or its time ran out.",
      };
    recordDecision(state, request, [...new Set(calls)], decision, batch);
    return undefined;
  }

  /** Records what became of a call whose outcome was unknown, or returns why not. */
  settle(request: string, settlement: Settlement, batch: SessionBatch): Failure | undefined {
    const { state } = this.#writer;
    this.resume(batch);
    if (state.turnOf(request)) return undefined;
    return isInPhase(state, "held")
      ? this.#refusal("settlement")
      : recordSettlement(state, request, settlement, batch);
  }

  /**
   * Cancels the open turn, or with none the queue and the timers. Returns whether there was anything to
   * cancel. Every cancel is recorded, so that one which is sent again cannot end a later turn.
   */
  cancel(id: string, args: CancelRequest, batch: SessionBatch): boolean {
    const { state } = this.#writer;
    const { request, onTheirWay = [] } = args;
    const recorded = state.requests.get(id);
    if (recorded) return recorded.found ?? true;
    const turn = state.openTurn;
    const forced = args.force === true;
    const isUnseen = (each: string): boolean => !state.turnOf(each) && !state.queue.has(each);
    let withdrew: string[] = [];
    let found = true;
    if (turn && (request === undefined || state.turnOf(request) === turn)) {
      withdrawDeferred(state, turn.seq, batch);
      this.#cancelTurn(id, turn, batch, forced);
    } else if (request !== undefined) {
      withdrew = [request].filter(isUnseen);
      found = state.queue.has(request) && this.#dropQueued([request], batch);
    } else {
      withdrew = [...new Set(onTheirWay)].filter(isUnseen);
      found = this.#cancelBetweenTurns(id, batch, forced) || withdrew.length > 0;
      found ||= forced && state.calls.abandonedSubAgents.size > 0;
    }
    if (!state.turnOf(id) || withdrew.length > 0)
      batch.add({
        type: "cancel.seen",
        request: state.turnOf(id) ? batch.nextCallId() : id,
        found,
        ...(withdrew.length > 0 && { withdrew }),
        ...(forced && { forced }),
      });
    return found;
  }

  /**
   * Aborts the turn, and drops the queue, the timers, and the calls after position `after` that wait in
   * the background. Returns whether there was any of these.
   */
  cancelAll(batch: SessionBatch, after = 0): boolean {
    const { state } = this.#writer;
    const hadQueue = this.#dropQueued([...state.queue.keys()], batch);
    const mustAbort = !this.#migrateOrHold(batch) || state.openTurn !== undefined;
    if (mustAbort) this.#abort(batch);
    const hadTimers = this.#interpreter.dropTimers(batch);
    // A timer may have been the only way out of the chart's state, so the chart is reset.
    if (hadTimers) this.#interpreter.resetToInitialState(batch);
    return withdrawDeferred(state, after, batch) || hadQueue || mustAbort || hadTimers;
  }

  /** Puts the chart back as it was before the turns that a rewind has dropped. */
  restoreChart(earlier: PersistedRootChart | null, batch: SessionBatch): void {
    this.#interpreter.restore(earlier, batch);
    this.#migrateOrHold(batch);
  }

  /** Aborts a turn whose chart accepted the cancel `id`, and then came to wait instead of ending. */
  forceCancel(id: string, batch: SessionBatch): void {
    const turn = this.#writer.state.turnOf(id);
    if (turn && !turn.ended && !this.#writer.state.chart?.cleanup) this.#abort(batch);
  }

  /** Makes this harness the active one. If the last died with calls running, this is a cold switch. */
  #activate(batch: SessionBatch, request: string | undefined): void {
    const { state } = this.#writer;
    const wasRunning = state.calls.hasRunningCall;
    if (!this.#migrateOrHold(batch) || (isInPhase(state, "held") && !request)) return;
    if (positionsOfRunningSteps(state.chart).some((seq) => seq < state.forkedAt)) {
      const message = "The turn was left to the session that this one is a fork of.";
      this.#interpreter.abort(batch, { code: "cancelled", message });
    }
    const isColdSwitch = wasRunning && state.calls.hasRunningCall;
    const { maxColdSwitches, sharedDeath } = this.#options;
    if (isColdSwitch && state.coldSwitches >= maxColdSwitches && !request && !sharedDeath) {
      const reason = `its process died ${state.coldSwitches + 1} times in a row at the same step`;
      batch.add({ type: "held", reason });
      return;
    }
    if (isColdSwitch || isInPhase(state, "held", "dormant"))
      batch.add({ type: "resumed", request, shared: sharedDeath || undefined });
    this.#isActive = true;
    this.#interpreter.recover(batch);
  }

  /** Drops the queue and the timers, unless the chart begins a turn to handle the cancel itself. */
  #cancelBetweenTurns(id: string, batch: SessionBatch, isForced: boolean): boolean {
    const { state } = this.#writer;
    if (isForced || !this.#handlesCancel(batch)) {
      const hadWork = this.cancelAll(batch);
      return this.#interpreter.resetToInitialState(batch) || hadWork;
    }
    this.#dropQueued([...state.queue.keys()], batch);
    withdrawDeferred(state, 0, batch);
    batch.add({ type: "event", request: batch.nextCallId(), event: { type: "logos.cancel" } });
    this.#cancelTurn(id, state.openTurn as Turn, batch, false);
    return true;
  }

  #handlesCancel(batch: SessionBatch): boolean {
    const { state } = this.#writer;
    const mayRun = !isInPhase(state, "dormant", "undoing") && (!state.held || state.held.misfit);
    return !!mayRun && this.#migrateOrHold(batch) && this.#interpreter.handlesCancel();
  }

  /**
   * A chart that accepts `logos.abort` or `cancel` has one chance to end the turn in its own way, and any
   * other is aborted. A forced cancel neither begins a cleanup nor waits for one.
   */
  #cancelTurn(id: string, turn: Turn, batch: SessionBatch, isForced: boolean): void {
    const { state } = this.#writer;
    const record = (): unknown =>
      batch.add({ type: "cancel", request: id, forced: isForced || undefined });
    const joinsCleanup = state.chart?.cleanup && !isForced && !isInPhase(state, "held", "dormant");
    const mayBeginCleanup = !turn.cancelled && !isForced;
    if (joinsCleanup || (mayBeginCleanup && this.#handlesCancel(batch) && !turn.ended)) {
      record();
      if (!state.chart?.cleanup) this.#interpreter.cleanUpAfterCancel(batch);
      this.resume(batch);
      return;
    }
    const chartDecides =
      !turn.cancelled &&
      !state.chart?.cleanup &&
      !isInPhase(state, "held", "dormant") &&
      state.chart?.accepts.includes("cancel");
    if (chartDecides && this.#migrateOrHold(batch) && !turn.ended) {
      const refusal = this.#interpreter.send({ type: "cancel" }, batch, record);
      if (!refusal) {
        this.resume(batch);
        if (turn.ended || !this.#interpreter.isInTaggedIdleState()) return;
      }
    }
    if (!turn.ended) {
      record();
      this.#abort(batch);
    }
    if (state.queue.size > 0 && !isInPhase(state, "dormant")) this.resume(batch);
  }

  /** Ends the turn as cancelled. A chart that cannot be migrated is discarded, and begins afresh. */
  #abort(batch: SessionBatch): void {
    const { state } = this.#writer;
    const isUsable = this.#migrateOrHold(batch);
    const { cleanup } = state.chart ?? {};
    const error = cleanup
      ? unfinishedCleanup({ ...cleanup, error: turnCancelled }, "it was stopped.")
      : turnCancelled;
    if (!isUsable || state.openTurn)
      this.#interpreter.abort(batch, error, isUsable ? state.chart : null);
  }

  /** Begins a cleanup, or the next queued prompt, in the same commit that has cleared its way. */
  #continueWork(batch: SessionBatch): void {
    const { state } = this.#writer;
    if (!this.#isActive) return;
    this.#interpreter.continueCleanup(batch);
    for (const [request, prompt] of state.queue) {
      if (state.openTurn || isInPhase(state, "undoing") || !this.#options.mayBeginTurn()) return;
      const error = this.#begin(request, prompt, batch);
      if (error)
        batch.add({
          type: "prompt.dropped",
          request,
          error,
          queued: prompt.seq,
          digest: prompt.digest,
        });
      this.#interpreter.continueCleanup(batch);
    }
  }

  #begin(request: string, prompt: Prompt, batch: SessionBatch): Failure | undefined {
    const { text, fields, files } = prompt;
    const record = (): unknown => batch.add({ type: "prompt", request, ...promptIn(prompt) });
    return this.#interpreter.send(
      { ...fields, type: "prompt", text, ...(files && { files: files.map(infoOfFile) }) },
      batch,
      record,
    );
  }

  #dropQueued(requests: string[], batch: SessionBatch): boolean {
    for (const request of requests) {
      const { seq: queued, digest } = this.#writer.state.queue.get(request) ?? {};
      batch.add({ type: "prompt.dropped", request, error: turnCancelled, queued, digest });
    }
    return requests.length > 0;
  }

  #refusal(what: string): Failure {
    const { code, message } = toFailure(blockedReason(this.#writer.state));
    return { code, message: `The ${what} was not taken. ${message}` };
  }

  /**
   * Migrates the recorded chart if the agent's machine has changed since. If that fails, puts the
   * session on hold and returns false.
   */
  #migrateOrHold(batch: SessionBatch): boolean {
    const { chart, held, openTurn } = this.#writer.state;
    const { agent } = this.#interpreter;
    if (!chart || (isCompatible(agent, chart) && !held?.misfit)) return true;
    if (isDisposable(this.#writer.state)) {
      this.#interpreter.abort(batch, turnCancelled, null);
      return true;
    }
    let macrostep: Macrostep;
    try {
      macrostep = migrateAgent(agent, chart);
      // The migration may itself begin a turn, which needs an idle state to return to if it fails.
      if (!openTurn)
        macrostep.chart.home = { value: macrostep.chart.snapshot.value, actors: {}, timers: {} };
      deliverDeferred(macrostep);
    } catch (error) {
      const reason = messageOf(error);
      if (held?.reason !== reason) batch.add({ type: "held", reason, misfit: true });
      return false;
    }
    this.#interpreter.apply(macrostep, migrationEventType, batch);
    return true;
  }
}
