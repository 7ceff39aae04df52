// The harness runs one session, inside a worker, and is the only writer of its transcript. It answers
// the requests in `SessionArgs` by handing each to `Turns` inside a commit, and then waiting for the turn.
// It ends when the session has nothing to do, and the supervisor starts another when that changes.

import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import type { Bus, OnProgress, Request } from "../../protocol/bus/bus.ts";
import { noRecipient } from "../../protocol/bus/rpc-channel.ts";
import type { Caller } from "../../protocol/calls/caller.ts";
import { type Failure, LogosError, messageOf, toError, toFailure } from "../../protocol/errors.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome, RegistryVersion } from "../../protocol/messages.ts";
import type { Prompt } from "../../store/session/entries.ts";
import { loadWholeSession } from "../../store/session/load.ts";
import { hasWorkAhead, isInPhase, needsProcess, phaseOf } from "../../store/session/phase.ts";
import { recallRequest } from "../../store/session/requests/recall.ts";
import type { SessionState } from "../../store/session/state.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import { checkEvent } from "../chart/effects.ts";
import type { FailpointHook } from "../node/failpoints.ts";
import { lateAnswerMs } from "../node/lifecycle.ts";
import { RunningCalls } from "../node/running-calls.ts";
import type { CompiledAgent } from "./agent/compile.ts";
import { IdleTimer } from "./idle-timer.ts";
import { Interpreter, type StepRunners } from "./interpreter.ts";
import { McpClientCalls } from "./mcp-client-calls.ts";
import {
  blockedReason,
  type CancelRequest,
  type SentArgs,
  type SessionArgs,
  type TurnResult,
  type Waiting,
} from "./requests.ts";
import { type SessionBatch, SessionWriter } from "./session-writer.ts";
import { actorStep } from "./steps/actor-step.ts";
import type { SessionLimits } from "./steps/budget.ts";
import type { ContextWindow } from "./steps/compaction.ts";
import { ModelStep } from "./steps/model-step.ts";
import { SubAgentStep } from "./steps/sub-agent-step.ts";
import { ToolStep } from "./steps/tool-step.ts";
import { Turns } from "./turns.ts";
import { UndoExecutor } from "./undo/executor.ts";
import { UndoRequests } from "./undo/requests.ts";

/** What is the same for all the harnesses of a worker. */
export interface HarnessSettings {
  system: string;
  limits: SessionLimits;
  windows: Record<string, ContextWindow[]>;
  onFailpoint: FailpointHook;
}

interface HarnessOptions extends HarnessSettings {
  session: string;
  /** Whether to resume once admitted, after a restart or a scheduled wake. If not, a request resumes. */
  resumes: boolean;
  /** The last harness died in a process with others, which must not put this session on hold. */
  sharedDeath: boolean;
}

/** `bus` is the harness's own handle, which it closes when it ends. */
type HarnessDeps = { writer: SessionWriter; bus: Bus; caller: Caller; transcript: Transcript };
type Op<Name extends SessionArgs["op"]> = Extract<SessionArgs, { op: Name }>;

/** Loads the session and becomes its writer. */
export async function loadHarness(
  options: HarnessOptions,
  agentOf: (state: SessionState) => Promise<CompiledAgent>,
  deps: Omit<HarnessDeps, "writer">,
): Promise<Harness> {
  const { session, onFailpoint } = options;
  const { bus, transcript } = deps;

  const { state, checkpoint } = await loadWholeSession(transcript, session);
  // The agent is loaded before the claim, so that one which fails to load leaves no empty session.
  const agent = await agentOf(state);
  const claimed = await transcript.claim(sessionStream(session));
  try {
    // The previous writer could append until the claim, so the state is brought up to date.
    await state.replay(transcript);
    const writer = new SessionWriter(state, claimed, bus, onFailpoint, checkpoint);
    return new Harness(options, agent, { ...deps, writer });
  } catch (error) {
    await claimed.close();
    throw error;
  }
}

export class Harness {
  readonly #interpreter: Interpreter;
  readonly #writer: SessionWriter;
  readonly #bus: Bus;
  readonly #caller: Caller;
  readonly #transcript: Transcript;
  readonly #turns: Turns;
  readonly #subAgents: SubAgentStep;
  readonly #clientCalls: McpClientCalls;
  readonly #undos: UndoRequests;
  readonly #requests = new RunningCalls();
  /** Requests are recalled one at a time, so that they are handled in the order of their arrival. */
  readonly #recalls = new SerialQueue();
  readonly #idle: IdleTimer;
  /** Resolves `serve`'s wait. The first call says why the harness ends. */
  #leave: (error?: unknown) => void = () => {};
  /** Whether `#idle` has been told of the work that the session is doing now. */
  #isCountedAsBusy = false;
  /** Whether the session has a running slot. Until then its prompts are recorded, and nothing runs. */
  #isAdmitted = false;
  #resumesOnceAdmitted: boolean;
  /** How many requests are waiting for admission without having been recorded. */
  #unrecordedCount = 0;
  #isCrowded = false;
  #isEnding = false;

  constructor(options: HarnessOptions, agent: CompiledAgent, deps: HarnessDeps) {
    const { writer, caller } = deps;
    const { limits, onFailpoint, resumes, sharedDeath } = options;
    const { callTimeoutMs } = limits;
    this.#resumesOnceAdmitted = resumes;
    this.#idle = new IdleTimer(
      () => this.stop(),
      () => this.#endsOnceIdle(),
      !resumes,
    );
    this.#writer = writer;
    this.#bus = deps.bus;
    this.#caller = caller;
    this.#transcript = deps.transcript;
    const linger = (work: Promise<unknown>): void => this.#idle.linger(work);
    const onProgress = (call: string, data: Json): void =>
      this.#clientCalls.sendProgress(call, data);
    const tools = new ToolStep({ ...deps, callTimeoutMs, onFailpoint, linger, onProgress });
    const closeDanglingToolCalls = (batch: SessionBatch): void =>
      tools.closeDanglingToolCalls(batch);
    this.#subAgents = new SubAgentStep({ ...deps, limits, agents: agent.agents });
    const runners: StepRunners = {
      "model.request": new ModelStep({
        ...deps,
        ...options,
        schemas: agent.schemas,
        closeDanglingToolCalls,
      }),
      "tool.call": tools,
      "actor.call": actorStep,
      "agent.call": this.#subAgents,
    };
    this.#interpreter = new Interpreter(agent, writer, runners, closeDanglingToolCalls);
    this.#turns = new Turns(writer, this.#interpreter, {
      maxColdSwitches: limits.resumes,
      sharedDeath,
    });
    this.#clientCalls = new McpClientCalls(writer, this.#turns, deps.transcript);
    const createExecutor = (to: number): UndoExecutor =>
      new UndoExecutor({ ...deps, callTimeoutMs }, to);
    this.#undos = new UndoRequests(writer, createExecutor, (batch) => this.#turns.cancelAll(batch));
  }

  /** The session's unique id. */
  get stream(): string {
    return this.#writer.state.id;
  }

  /** Runs until the harness has ended. `hasWork` means that it leaves work that it had taken on. */
  async serve(): Promise<{ failure?: Failure; hasWork?: boolean }> {
    const writer = this.#writer;
    const left = new Promise((resolve) => {
      this.#leave = resolve;
    });
    writer.changes.listen(() => (writer.broken ? this.stop(writer.broken) : this.#afterCommit()));
    // The harness before this one may have died between its append and its announcement.
    writer.announce();
    this.#idle.restart();
    if (this.#resumesOnceAdmitted) this.#stayUntilAdmitted();
    const error = await left;
    await this.#drain();
    return error ? { failure: toFailure(error) } : { hasWork: this.#isBusy() };
  }

  /** Gives the session its running slot. */
  admit(): void {
    if (this.#isAdmitted || this.#isEnding) return;
    this.#isAdmitted = true;
    if (this.#resumesOnceAdmitted)
      this.#idle.busyDuring(this.#resume()).catch((error) => this.stop(error));
    this.#writer.changes.fire();
  }

  /** While other sessions are short of running slots, this harness ends as soon as it is idle. */
  setCrowded(isCrowded: boolean): void {
    this.#isCrowded = isCrowded;
    if (isCrowded) this.#idle.restart();
  }

  announce(): void {
    this.#writer.announce();
  }

  async answer(request: Request, reportProgress: OnProgress): Promise<Outcome> {
    if (this.#isEnding) throw noRecipient(request.name);
    return this.#requests.join(request, reportProgress, ({ signal }, onProgress) =>
      this.#idle.busyDuring(this.#handle(request, signal, onProgress)),
    );
  }

  cancel(id: string): void {
    this.#requests.cancel(id);
  }

  /** Makes the harness end, with an error if it has failed. */
  stop(error?: unknown): void {
    this.#isEnding = true;
    this.#idle.stop();
    this.#leave(error);
  }

  /** Leaves an open turn as it is. The next harness recovers it, just as it would after a kill. */
  async #drain(): Promise<void> {
    const writer = this.#writer;
    if (!writer.state.calls.hasRunningCall) await this.#idle.waitForLingering(lateAnswerMs);
    // This empty commit waits for any `note` entries that are queued ahead of it.
    await writer.commit(() => {}).catch(() => {});
    try {
      await writer.close();
    } finally {
      // The bus closes first, so that stopping the steps cancels none of their calls.
      await this.#bus.close();
      this.#interpreter.stop();
    }
    await this.#requests.finished();
  }

  async #resume(): Promise<void> {
    if (isInPhase(this.#writer.state, "undoing")) await this.#undos.finish();
    await this.#writer.commit((batch) => this.#isEnding || this.#turns.resume(batch));
  }

  /** Keeps the session's place in the supervisor's queue for as long as it has work to resume. */
  #stayUntilAdmitted(): void {
    const writer = this.#writer;
    const waiting = writer.until(() => this.#isAdmitted || !hasWorkAhead(writer.state));
    this.#idle.busyDuring(waiting).catch(() => {});
  }

  /** A sub-agent that has answered ends at once, because its end is what wakes its parent. */
  #endsOnceIdle(): boolean {
    const { delegatedTurn, lastTurn } = this.#writer.state;
    const hasAnswered = delegatedTurn === lastTurn && !!delegatedTurn?.ended;
    return this.#isCrowded || !this.#isAdmitted || (hasAnswered && this.#turns.isActive);
  }

  /** Releases the results that are now recorded, and keeps the harness alive while it has work. */
  #afterCommit(): void {
    const { state } = this.#writer;
    this.#caller.release(state.id, state.resultsRecordedUpTo);
    this.#subAgents.stopAbandoned();
    if (this.#isCountedAsBusy || !this.#isBusy()) return;
    this.#isCountedAsBusy = true;
    const untilIdle = this.#writer.until(() => {
      this.#isCountedAsBusy = this.#isBusy();
      return !this.#isCountedAsBusy;
    });
    this.#idle.busyDuring(untilIdle).catch(() => {});
  }

  #isBusy(): boolean {
    const { state } = this.#writer;
    return state.calls.abandonedSubAgents.size > 0 || (this.#turns.isActive && needsProcess(state));
  }

  async #handle(
    { id, args: given }: Request,
    signal: AbortSignal,
    reportProgress: OnProgress,
  ): Promise<Outcome> {
    const args = given as SentArgs;
    const { state } = this.#writer;
    if (args.stream !== undefined && !state.ids.includes(args.stream))
      throw new LogosError("unknown_session", `Session "${state.stream.name}" was removed.`);
    const named = args.op === "cancel" ? [args.request ?? [], args.onTheirWay ?? []].flat() : [];
    const requests = [id, ...named];
    return this.#keeping(requests, async () => {
      const untilCommitted = (): Promise<void> => this.#writer.until(() => true);
      const options = { origin: args.origin, untilCommitted };
      await this.#recalls.run(async () => {
        for (const each of requests) await recallRequest(this.#transcript, state, each, options);
      });
      return this.#dispatch(id, args, signal, reportProgress);
    });
  }

  /** Keeps these requests in the state's memory during `work`, however many others come meanwhile. */
  async #keeping(requests: string[], work: () => Promise<Outcome>): Promise<Outcome> {
    const releases = requests.map((request) => this.#writer.state.requests.keep(request));
    try {
      return await work();
    } finally {
      for (const release of releases) release();
    }
  }

  async #dispatch(
    id: string,
    args: SentArgs,
    signal: AbortSignal,
    reportProgress: OnProgress,
  ): Promise<Outcome> {
    if (args.op === "cancel") return this.#cancel(id, args);
    await this.#waitForRoutingTable(args.heard ?? {}, signal);
    if (args.op === "undo") return this.#undos.answer(id, args);
    const prompt = promptIn(args);
    if (!this.#isAdmitted) await this.#waitForAdmission(id, prompt, signal);
    // The request was cancelled while it waited, or had been answered before it was sent again.
    if (!this.#isAdmitted) return this.#waitForOutcome(id, signal);
    await this.#undos.finish();
    if (args.op === "prompt" && prompt) {
      await this.#commitRequest(id, signal, (batch) => this.#turns.prompt(id, prompt, batch));
      return this.#waitForOutcome(id, signal);
    }
    if (args.op === "call") return this.#clientCalls.call(id, args, signal, reportProgress);
    if (args.op === "send") return this.#send(id, args, prompt, signal);
    if (args.op === "resume") return this.#resumeLast(id, signal);
    if (args.op === "follow") return this.#resumeLast(undefined, signal);
    if (args.op === "decide" && Array.isArray(args.calls)) return this.#decide(id, args, signal);
    const ops = "prompt, send, call, resume, follow, cancel, decide or undo";
    throw new LogosError("invalid_arguments", `A session takes ${ops}.`);
  }

  /**
   * Waits for a running slot, or until a prompt's turn has ended. A prompt is recorded first, so that it
   * outlives its sender, unless that would put it ahead of an earlier request which is not recorded.
   */
  async #waitForAdmission(
    id: string,
    prompt: Prompt | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    const writer = this.#writer;
    const hasEnded = (): boolean => !!prompt && !!writer.state.turnOf(id)?.ended;
    const toRecord = this.#unrecordedCount === 0 ? prompt : undefined;
    if (toRecord) {
      await writer.commit((batch) => {
        if (signal.aborted || this.#isAdmitted || !this.#turns.queue(id, toRecord, batch)) return;
        this.#resumesOnceAdmitted = true;
        batch.afterCommit(() => this.#stayUntilAdmitted());
      });
    } else this.#unrecordedCount += 1;
    try {
      await writer.until(() => this.#isAdmitted || hasEnded(), signal);
    } finally {
      if (!toRecord) this.#unrecordedCount -= 1;
    }
  }

  /** Waits for the table that the request's sender had, so that the turn sees a tool just mounted. */
  async #waitForRoutingTable(
    version: Partial<RegistryVersion>,
    signal: AbortSignal,
  ): Promise<void> {
    const { table, changes } = this.#bus;
    if (table.hasReached(version)) return;
    const stop = changes.listen(() => this.#writer.changes.fire());
    await this.#writer.until(() => table.hasReached(version), signal).finally(stop);
  }

  /**
   * Commits a prompt or an event, and throws if the session refuses it. Returns true if the session
   * was already working on another request.
   */
  async #commitRequest(
    id: string,
    signal: AbortSignal,
    add: (batch: SessionBatch) => Failure | undefined,
  ): Promise<boolean> {
    let wasBusy = false;
    const refusal = await this.#writer.commit((batch) => {
      wasBusy = this.#isBusy() && !this.#writer.state.turnOf(id);
      return signal.aborted ? undefined : add(batch);
    });
    signal.throwIfAborted();
    if (!refusal) return wasBusy;
    // The request may have fired an overdue timer. That work finishes first, since the system may
    // stop when the caller leaves.
    if (!wasBusy) await this.#writer.until(() => !this.#isBusy(), signal);
    throw toError(refusal);
  }

  async #send(
    id: string,
    { follow, ...args }: Op<"send">,
    prompt: Prompt | undefined,
    signal: AbortSignal,
  ): Promise<Outcome> {
    const { state } = this.#writer;
    const event = checkEvent(args.event);
    const wasBusy = await this.#commitRequest(id, signal, (batch) =>
      prompt ? this.#turns.prompt(id, prompt, batch) : this.#turns.send(id, event, batch),
    );
    if (wasBusy && !follow) return { result: null };
    const outcome = await this.#waitForOutcome(id, signal);
    // An event is done once the chart waits for a timer or another event, but not for a sub-agent.
    return "error" in outcome || state.calls.subAgents.length > 0 ? outcome : { result: null };
  }

  /** Resumes the last turn and waits for it. Only a `resume` passes its `request`, to lift a hold. */
  async #resumeLast(request: string | undefined, signal: AbortSignal): Promise<Outcome> {
    const { state } = this.#writer;
    await this.#writer.commit((batch) => {
      // A request lifts a hold only once. If its retries did too, a crashing turn would never stop.
      const isRetry = request !== undefined && state.requests.get(request);
      if (!signal.aborted) this.#turns.resume(batch, isRetry ? undefined : request);
    });
    // The hold that has just been lifted may have kept an undo waiting.
    await this.#undos.finish();
    signal.throwIfAborted();
    const last = [...state.queue.keys()].at(-1) ?? state.lastTurn?.request;
    const phase = phaseOf(state);
    if (phase.type === "held" && phase.chartChanged) throw blockedReason(state);
    if (last === undefined) throw new LogosError("bad_usage", "The session has had no prompt yet.");
    // The last turn may have left the recent requests, and another may follow it before this wakes.
    const { lastTurn } = state;
    return this.#keeping([last], () => {
      if (lastTurn?.request === last)
        state.requests.recall(last, { seq: lastTurn.seq, turn: lastTurn });
      return this.#waitForOutcome(last, signal);
    });
  }

  async #decide(
    request: string,
    { calls, approved, reason, follow }: Op<"decide">,
    signal: AbortSignal,
  ): Promise<Outcome> {
    const decision = { approved: approved === true, reason: reason && messageOf(reason) };
    const refusal = await this.#writer.commit((batch) =>
      signal.aborted ? undefined : this.#turns.decide(request, calls, decision, batch),
    );
    signal.throwIfAborted();
    if (refusal) throw toError(refusal);
    return follow === false || calls.length === 0
      ? { result: null }
      : this.#waitForOutcome(request, signal);
  }

  async #cancel(id: string, args: CancelRequest): Promise<Outcome> {
    const writer = this.#writer;
    const { state } = writer;
    const cancelled = await writer.commit((batch) => {
      const found = this.#turns.cancel(id, args, batch);
      // An earlier harness recorded this same cancel, and died while the chart was ending the turn.
      if (state.turnOf(id)?.ended === false) this.#turns.resume(batch);
      return found;
    });
    // A cancel does not wait for a slot, and neither does the work that it has set going.
    if (this.#turns.isActive) this.admit();
    const hasEnded = (): boolean => state.turnOf(id)?.ended !== false;
    await writer.until(() => hasEnded() || !this.#isBusy());
    await writer.commit((batch) => this.#turns.forceCancel(id, batch));
    await writer.until(() => state.calls.abandonedSubAgents.size === 0);
    return { result: cancelled };
  }

  /** Waits until the request's turn has ended, or can go no further in this harness. */
  async #waitForOutcome(request: string, signal: AbortSignal): Promise<Outcome> {
    const { state } = this.#writer;
    const ended = (): boolean =>
      !!state.turnOf(request)?.ended && state.calls.abandonedSubAgents.size === 0;
    await this.#writer.until(() => ended() || !this.#isBusy(), signal);
    const turn = state.turnOf(request);
    if (turn?.ended) {
      const { text, finish, usage, output, error } = turn;
      const result: TurnResult = { text, finish, usage, ...(output !== undefined && { output }) };
      return error ? { error } : { result: result as Json };
    }
    // While sub-agents run, the caller follows them, and decides when the whole tree is blocked.
    const blocked =
      (isInPhase(state, "held") || state.calls.subAgents.length === 0) && blockedReason(state);
    if (!blocked)
      return { result: { waiting: state.position, stream: state.id } satisfies Waiting };
    throw turn ? blocked : new LogosError(blocked.code, `The prompt is queued. ${blocked.message}`);
  }
}

/** Returns the prompt that a request carries, if any. Throws if it is a malformed one. */
function promptIn(args: SessionArgs): Prompt | undefined {
  if (args.op === "prompt" && typeof args.text === "string") return { text: args.text };
  if (args.op !== "send") return undefined;
  const { type, text, ...rest } = checkEvent(args.event);
  if (type !== "prompt") return undefined;
  if (typeof text !== "string" || !text.trim())
    throw new LogosError("bad_usage", 'A prompt is { "type": "prompt", "text": "…" }.');
  return { text, fields: Object.keys(rest).length > 0 ? (rest as JsonObject) : undefined };
}
