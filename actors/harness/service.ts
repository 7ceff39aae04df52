// The harness: the process that runs one session, and the only writer of its transcript. It answers the
// requests in `SessionArgs` by handing each to `Turns` inside a commit, and then waiting for the turn.
// It exits when the session has nothing to do, and the supervisor starts another when that changes.
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import type { Bus, OnProgress, Registration, Request } from "../../protocol/bus/bus.ts";
import { Caller } from "../../protocol/calls/caller.ts";
import { type Failure, LogosError, messageOf, toError } from "../../protocol/errors.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome, RegistryVersion } from "../../protocol/messages.ts";
import { sessionAddress } from "../../protocol/names.ts";
import { loadWholeSession } from "../../store/session/load.ts";
import { isInPhase, needsProcess, phaseOf } from "../../store/session/phase.ts";
import { recallRequest } from "../../store/session/requests/recall.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import { checkEvent } from "../chart/effects.ts";
import type { FailpointHook } from "../node/failpoints.ts";
import { lateAnswerMs, type Service } from "../node/lifecycle.ts";
import { RunningCalls } from "../node/running-calls.ts";
import { builtInAgent, type CompiledAgent, compileAgent } from "./agent/compile.ts";
import { agentLoop } from "./agent/default-agent.ts";
import { IdleTimer } from "./idle-timer.ts";
import { Interpreter, type StepRunners } from "./interpreter.ts";
import { McpClientCalls, mcpClientChart } from "./mcp-client-calls.ts";
import {
  blockedReason,
  type CancelRequest,
  type RequestTarget,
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

export interface HarnessOptions {
  session: string;
  system: string;
  limits: SessionLimits;
  windows: Record<string, ContextWindow[]>;
  /** Whether to resume at once, after a restart or a scheduled wake. If not, a request resumes. */
  replacement: boolean;
  onFailpoint: FailpointHook;
}

type HarnessDeps = { writer: SessionWriter; bus: Bus; caller: Caller; transcript: Transcript };
type Op<Name extends SessionArgs["op"]> = Extract<SessionArgs, { op: Name }>;
type GivenArgs = (SessionArgs & RequestTarget & { heard?: RegistryVersion }) | null;

/** Loads the session and becomes its writer. `loadAgent` loads the config's `agent`, if it has one. */
export async function loadHarness(
  options: HarnessOptions,
  loadAgent: (() => Promise<unknown>) | undefined,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const { session, onFailpoint } = options;
  const { state, checkpoint } = await loadWholeSession(transcript, session);
  // The agent is loaded before the claim, so that one which fails to load leaves no empty session.
  const path = state.parent ? state.parent.agent : state.client === undefined && loadAgent && [];
  const agent = path
    ? await compileAgent(await loadAgent?.(), path)
    : builtInAgent(state.client === undefined ? agentLoop : mcpClientChart);
  const claimed = await transcript.claim(sessionStream(session));
  // The previous writer could append until the claim, so the state is brought up to date.
  await state.replay(transcript);
  const caller = new Caller(bus);
  await caller.catalog.ready();
  const writer = new SessionWriter(state, claimed, bus, onFailpoint, checkpoint);
  return new Harness(options, agent, { writer, bus, caller, transcript });
}

class Harness implements Service {
  readonly registration: Registration;
  readonly #options: HarnessOptions;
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
  readonly #idle = new IdleTimer();
  /** Whether `#idle` has been told of the work that the session is doing now. */
  #isCountedAsBusy = false;
  #draining = false;

  constructor(options: HarnessOptions, agent: CompiledAgent, deps: HarnessDeps) {
    const { writer, caller } = deps;
    const { session, limits, onFailpoint } = options;
    const { callTimeoutMs } = limits;
    const id = sessionAddress(session);
    const provides = [{ name: id, effect: "idempotent" as const }];
    this.registration = {
      id,
      role: "harness",
      epoch: writer.epoch,
      stream: writer.state.id,
      provides,
    };
    this.#options = options;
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
    this.#turns = new Turns(
      writer,
      new Interpreter(agent, writer, runners, closeDanglingToolCalls),
      limits.resumes,
    );
    this.#clientCalls = new McpClientCalls(writer, this.#turns, deps.transcript);
    const createExecutor = (to: number): UndoExecutor =>
      new UndoExecutor({ ...deps, callTimeoutMs }, to);
    this.#undos = new UndoRequests(writer, createExecutor, (batch) => this.#turns.cancelAll(batch));
  }

  serve(leave: (error?: unknown) => void): void {
    const writer = this.#writer;
    writer.changes.listen(() => (writer.broken ? leave(writer.broken) : this.#afterCommit()));
    this.#idle.start(leave, !this.#options.replacement);
    writer.post((batch) => {
      // The process before this one may have died between its append and its announcement.
      batch.afterCommit(() => writer.announce());
      if (this.#options.replacement) this.#turns.resume(batch);
    });
    if (!this.#options.replacement || !isInPhase(writer.state, "undoing")) return;
    const resume = (): Promise<void> => writer.commit((batch) => this.#turns.resume(batch));
    this.#idle.busyDuring(this.#undos.finish().then(resume)).catch(leave);
  }

  answer(request: Request, reportProgress: OnProgress): Promise<Outcome> {
    return this.#requests.join(request, reportProgress, ({ signal }, onProgress) =>
      this.#idle.busyDuring(this.#handle(request, signal, onProgress)),
    );
  }

  cancel(id: string): void {
    this.#requests.cancel(id);
  }

  /** Leaves an open turn as it is. The next process recovers it, just as it would after a kill. */
  async drain(): Promise<void> {
    this.#draining = true;
    if (!this.#writer.state.calls.hasRunningCall) await this.#idle.waitForLingering(lateAnswerMs);
    // This empty commit waits for any `note` entries that are queued ahead of it.
    await this.#writer.commit(() => {}).catch(() => {});
    this.#caller.flushReleases();
    await this.#writer.close();
    await this.#requests.finished();
  }

  /** Releases the results that are now recorded, and keeps the process alive while it has work. */
  #afterCommit(): void {
    const { state } = this.#writer;
    this.#caller.release(state.id, state.resultsRecordedUpTo);
    this.#subAgents.stopAbandoned();
    // A sub-agent that has answered exits at once, because its exit is what wakes its parent.
    if (
      state.delegatedTurn === state.lastTurn &&
      state.delegatedTurn?.ended &&
      this.#turns.isActive
    )
      this.#idle.skipDelay();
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
    if (this.#draining) throw new LogosError("stopping", "The session's process is stopping.");
    const args = given as GivenArgs;
    const { state } = this.#writer;
    if (args?.stream !== undefined && !state.ids.includes(args.stream))
      throw new LogosError("unknown_session", `Session "${state.stream.name}" was removed.`);
    const named = args?.op === "cancel" ? [args.request ?? [], args.onTheirWay ?? []].flat() : [];
    const requests = [id, ...named];
    return this.#keeping(requests, async () => {
      const untilCommitted = (): Promise<void> => this.#writer.until(() => true);
      const options = { origin: args?.origin, untilCommitted };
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
    args: GivenArgs,
    signal: AbortSignal,
    reportProgress: OnProgress,
  ): Promise<Outcome> {
    if (args?.op === "cancel") return this.#cancel(id, args);
    await this.#waitForRoutingTable(args?.heard ?? {}, signal);
    if (args?.op === "undo") return this.#undos.answer(id, args);
    await this.#undos.finish();
    if (args?.op === "prompt" && typeof args.text === "string") {
      await this.#commitRequest(id, signal, (batch) =>
        this.#turns.prompt(id, { text: args.text }, batch),
      );
      return this.#waitForOutcome(id, signal);
    }
    if (args?.op === "call") return this.#clientCalls.call(id, args, signal, reportProgress);
    if (args?.op === "send") return this.#send(id, args, signal);
    if (args?.op === "resume") return this.#resumeLast(id, signal);
    if (args?.op === "follow") return this.#resumeLast(undefined, signal);
    if (args?.op === "decide" && Array.isArray(args.calls)) return this.#decide(id, args, signal);
    const ops = "prompt, send, call, resume, follow, cancel, decide or undo";
    throw new LogosError("invalid_arguments", `A session takes ${ops}.`);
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

  async #send(id: string, { follow, ...args }: Op<"send">, signal: AbortSignal): Promise<Outcome> {
    const { state } = this.#writer;
    const event = checkEvent(args.event);
    const { type, text, ...rest } = event;
    const fields = Object.keys(rest).length > 0 ? (rest as JsonObject) : undefined;
    if (type === "prompt" && (typeof text !== "string" || !text.trim()))
      throw new LogosError("bad_usage", 'A prompt is { "type": "prompt", "text": "…" }.');
    const wasBusy = await this.#commitRequest(id, signal, (batch) =>
      type === "prompt"
        ? this.#turns.prompt(id, { text: text as string, fields }, batch)
        : this.#turns.send(id, event, batch),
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
      // An earlier process recorded this same cancel, and died while the chart was ending the turn.
      if (state.turnOf(id)?.ended === false) this.#turns.resume(batch);
      return found;
    });
    const hasEnded = (): boolean => state.turnOf(id)?.ended !== false;
    await writer.until(() => hasEnded() || !this.#isBusy());
    await writer.commit((batch) => this.#turns.forceCancel(id, batch));
    await writer.until(() => state.calls.abandonedSubAgents.size === 0);
    return { result: cancelled };
  }

  /** Waits until the request's turn has ended, or can go no further in this process. */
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
