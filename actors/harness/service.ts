import type { Bus, OnProgress, Registration, Request } from "../../protocol/bus/bus.ts";
import { Caller } from "../../protocol/calls/caller.ts";
import { type Failure, LogosError, messageOf, toError } from "../../protocol/errors.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome, RegistryVersion } from "../../protocol/messages.ts";
import { sessionAddress } from "../../protocol/names.ts";
import { loadSession } from "../../store/session/load.ts";
import { isInPhase, needsProcess, phaseOf } from "../../store/session/phase.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import { checkEvent } from "../chart/effects.ts";
import type { FailpointHook } from "../node/failpoints.ts";
import { lateAnswerMs, type Service } from "../node/lifecycle.ts";
import { RunningCalls } from "../node/running-calls.ts";
import { builtInAgent, type CompiledAgent, compileAgent } from "./agent/compile.ts";
import { agentLoop } from "./agent/default-agent.ts";
import { IdleTimer } from "./idle-timer.ts";
import { Interpreter } from "./interpreter.ts";
import { McpClientCalls, mcpClientChart } from "./mcp-client-calls.ts";
import {
  blockedReason,
  type CancelRequest,
  type SessionArgs,
  type TurnResult,
  type Waiting,
} from "./requests.ts";
import { type Batch, SessionWriter } from "./session-writer.ts";
import { actorStep } from "./steps/actor-step.ts";
import type { Limits } from "./steps/budget.ts";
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
  limits: Limits;
  windows: Record<string, ContextWindow[]>;
  /** An unfinished turn goes on without being asked, as it does after a death. */
  replacement: boolean;
  reach: FailpointHook;
}

type Parts = { writer: SessionWriter; bus: Bus; caller: Caller; transcript: Transcript };
type Op<Name extends SessionArgs["op"]> = Extract<SessionArgs, { op: Name }>;

/** `loadAgent` gives the default export of the config's `agent`, if it has one. */
export async function loadHarness(
  options: HarnessOptions,
  loadAgent: (() => Promise<unknown>) | undefined,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const { session, reach } = options;
  const state = await loadSession(transcript, session);
  // Before the claim, so that an agent which cannot be loaded leaves no empty session behind.
  const path = state.parent ? state.parent.agent : state.client === undefined && loadAgent && [];
  const agent = path
    ? await compileAgent(await loadAgent?.(), path)
    : builtInAgent(state.client === undefined ? agentLoop : mcpClientChart);
  const claimed = await transcript.claim(sessionStream(session));
  await state.replay(transcript);
  const caller = new Caller(bus);
  await caller.catalog.ready();
  const writer = new SessionWriter(state, claimed, bus, reach);
  return new Harness(options, agent, { writer, bus, caller, transcript });
}

/** The one writer of a session. It takes requests, and runs the agent's statechart on them. */
class Harness implements Service {
  readonly registration: Registration;
  readonly #options: HarnessOptions;
  readonly #writer: SessionWriter;
  readonly #bus: Bus;
  readonly #caller: Caller;
  readonly #turns: Turns;
  readonly #subAgents: SubAgentStep;
  readonly #clientCalls: McpClientCalls;
  readonly #undos: UndoRequests;
  readonly #requests = new RunningCalls();
  readonly #idle = new IdleTimer();
  #holding = false;
  #draining = false;

  constructor(options: HarnessOptions, agent: CompiledAgent, parts: Parts) {
    const { writer, caller } = parts;
    const { session, limits, reach } = options;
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
    this.#bus = parts.bus;
    this.#caller = caller;
    const linger = (work: Promise<unknown>): void => this.#idle.linger(work);
    const onProgress = (call: string, data: Json): void => this.#clientCalls.report(call, data);
    const tools = new ToolStep({ ...parts, callTimeoutMs, reach, linger, onProgress });
    const closeDanglingToolCalls = (batch: Batch): void => tools.closeDanglingToolCalls(batch);
    this.#subAgents = new SubAgentStep({ ...parts, limits, agents: agent.agents });
    const runners = {
      "model.request": new ModelStep({
        ...parts,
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
    this.#clientCalls = new McpClientCalls(writer, this.#turns, parts.transcript);
    const undoerOf = (to: number): UndoExecutor =>
      new UndoExecutor({ ...parts, callTimeoutMs }, to);
    this.#undos = new UndoRequests(writer, undoerOf, (batch) => this.#turns.cancelAll(batch));
  }

  serve(leave: (error?: unknown) => void): void {
    const writer = this.#writer;
    writer.changes.listen(() => (writer.broken ? leave(writer.broken) : this.#review()));
    this.#idle.start(leave, !this.#options.replacement);
    writer.post((batch) => {
      // The process before this one may have died between its append and its announcement.
      batch.afterCommit(() => writer.announce());
      if (this.#options.replacement) this.#turns.resume(batch);
    });
    if (!this.#options.replacement || !isInPhase(writer.state, "undoing")) return;
    const goOn = (): Promise<void> => writer.commit((batch) => this.#turns.resume(batch));
    this.#idle.busyDuring(this.#undos.finish().then(goOn)).catch(leave);
  }

  answer(request: Request, report: OnProgress): Promise<Outcome> {
    return this.#requests.join(request, report, ({ signal }, toLatest) =>
      this.#idle.busyDuring(this.#handle(request, signal, toLatest)),
    );
  }

  cancel(id: string): void {
    this.#requests.cancel(id);
  }

  /** An unfinished turn is simply left: stopping is one more way to die. */
  async drain(): Promise<void> {
    this.#draining = true;
    if (!this.#writer.state.calls.needProcess) await this.#idle.lingered(lateAnswerMs);
    // An empty commit waits for the notes that are queued ahead of it.
    await this.#writer.commit(() => {}).catch(() => {});
    this.#caller.flushReleases();
    await this.#writer.close();
    await this.#requests.finished();
  }

  /** After each commit. */
  #review(): void {
    const { state } = this.#writer;
    this.#caller.release(state.id, state.settledUpTo);
    this.#subAgents.stopAbandoned();
    // Its parent is woken when this process has gone.
    if (
      state.delegatedTurn === state.lastTurn &&
      state.delegatedTurn?.ended &&
      this.#turns.isActive
    )
      this.#idle.skipDelay();
    if (this.#holding || !this.#isBusy()) return;
    this.#holding = true;
    const rested = this.#writer.until(() => {
      this.#holding = this.#isBusy();
      return !this.#holding;
    });
    this.#idle.busyDuring(rested).catch(() => {});
  }

  #isBusy(): boolean {
    const { state } = this.#writer;
    return state.calls.abandonedSubAgents.size > 0 || (this.#turns.isActive && needsProcess(state));
  }

  async #handle({ id, args }: Request, signal: AbortSignal, report: OnProgress): Promise<Outcome> {
    if (this.#draining) throw new LogosError("stopping", "The session's process is stopping.");
    const asked = args as (SessionArgs & { heard?: RegistryVersion; stream?: string }) | null;
    const { state } = this.#writer;
    if (asked?.stream !== undefined && !state.ids.includes(asked.stream))
      throw new LogosError("unknown_session", `Session "${state.stream.name}" was removed.`);
    if (asked?.op === "cancel") return this.#cancel(id, asked);
    await this.#hear(asked?.heard ?? {}, signal);
    if (asked?.op === "undo") return this.#undos.answer(id, asked);
    await this.#undos.finish();
    if (asked?.op === "prompt" && typeof asked.text === "string") {
      await this.#take(id, signal, (batch) => this.#turns.prompt(id, { text: asked.text }, batch));
      return this.#outcomeOf(id, signal);
    }
    if (asked?.op === "call") return this.#clientCalls.call(id, asked, signal, report);
    if (asked?.op === "send") return this.#send(id, asked, signal);
    if (asked?.op === "resume") return this.#followLast(id, signal);
    if (asked?.op === "follow") return this.#followLast(undefined, signal);
    if (asked?.op === "decide" && Array.isArray(asked.calls))
      return this.#decide(id, asked, signal);
    const ops = "prompt, send, call, resume, follow, cancel, decide or undo";
    throw new LogosError("invalid_arguments", `A session takes ${ops}.`);
  }

  /** A request can overtake the router's news of a mount that its sender has already seen. */
  async #hear(place: Partial<RegistryVersion>, signal: AbortSignal): Promise<void> {
    const { table, changes } = this.#bus;
    if (table.hasReached(place)) return;
    const stop = changes.listen(() => this.#writer.changes.fire());
    await this.#writer.until(() => table.hasReached(place), signal).finally(stop);
  }

  /** Tells whether the session was at work already, for someone else. */
  async #take(
    id: string,
    signal: AbortSignal,
    take: (batch: Batch) => Failure | undefined,
  ): Promise<boolean> {
    let attended = false;
    const refusal = await this.#writer.commit((batch) => {
      attended = this.#isBusy() && !this.#writer.state.turns.has(id);
      return signal.aborted ? undefined : take(batch);
    });
    signal.throwIfAborted();
    if (!refusal) return attended;
    // It may have woken an overdue timer, whose work must not be cut off by the caller's leaving.
    if (!attended) await this.#writer.until(() => !this.#isBusy(), signal);
    throw toError(refusal);
  }

  async #send(id: string, { follow, ...asked }: Op<"send">, signal: AbortSignal): Promise<Outcome> {
    const { state } = this.#writer;
    const event = checkEvent(asked.event);
    const { type, text, ...rest } = event;
    const fields = Object.keys(rest).length > 0 ? (rest as JsonObject) : undefined;
    if (type === "prompt" && (typeof text !== "string" || !text.trim()))
      throw new LogosError("bad_usage", 'A prompt is { "type": "prompt", "text": "…" }.');
    const attended = await this.#take(id, signal, (batch) =>
      type === "prompt"
        ? this.#turns.prompt(id, { text: text as string, fields }, batch)
        : this.#turns.send(id, event, batch),
    );
    if (attended && !follow) return { result: null };
    const outcome = await this.#outcomeOf(id, signal);
    // A wait for a timer or for the next event is the end of what this event set going.
    return "error" in outcome || state.calls.subAgents.length > 0 ? outcome : { result: null };
  }

  /** Goes on with the last turn and waits for it. `lifter` is the request that may lift a hold. */
  async #followLast(lifter: string | undefined, signal: AbortSignal): Promise<Outcome> {
    const { state } = this.#writer;
    await this.#writer.commit((batch) => {
      // A request lifts a hold once. Its retries must not, or a crashing turn would never rest.
      const askedBy = lifter !== undefined && state.resumeRequests.has(lifter) ? undefined : lifter;
      if (!signal.aborted) this.#turns.resume(batch, askedBy);
    });
    signal.throwIfAborted();
    const last = [...state.queue.keys()].at(-1) ?? state.lastTurn?.request;
    const phase = phaseOf(state);
    if (phase.type === "held" && phase.chartChanged) throw blockedReason(state);
    if (last === undefined) throw new LogosError("bad_usage", "The session has had no prompt yet.");
    return this.#outcomeOf(last, signal);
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
      : this.#outcomeOf(request, signal);
  }

  async #cancel(id: string, asked: CancelRequest): Promise<Outcome> {
    const writer = this.#writer;
    const { state } = writer;
    const cancelled = await writer.commit((batch) => {
      const had = this.#turns.cancel(id, asked, batch);
      // The process that was ending the turn for this same request has died.
      if (state.turns.get(id)?.ended === false) this.#turns.resume(batch);
      return had;
    });
    const over = (): boolean => state.turns.get(id)?.ended !== false;
    await writer.until(() => over() || !this.#isBusy());
    await writer.commit((batch) => this.#turns.forceCancel(id, batch));
    await writer.until(() => state.calls.abandonedSubAgents.size === 0);
    return { result: cancelled };
  }

  async #outcomeOf(request: string, signal: AbortSignal): Promise<Outcome> {
    const { state } = this.#writer;
    const ended = (): boolean =>
      !!state.turns.get(request)?.ended && state.calls.abandonedSubAgents.size === 0;
    await this.#writer.until(() => ended() || !this.#isBusy(), signal);
    const turn = state.turns.get(request);
    if (turn?.ended) {
      const { text, finish, usage, output, error } = turn;
      const result: TurnResult = { text, finish, usage, ...(output !== undefined && { output }) };
      return error ? { error } : { result: result as Json };
    }
    // While sub-agents are at work, it is for the caller to see when they too can go no further.
    const blockage =
      (isInPhase(state, "held") || state.calls.subAgents.length === 0) && blockedReason(state);
    if (!blockage)
      return { result: { waiting: state.position, stream: state.id } satisfies Waiting };
    throw turn
      ? blockage
      : new LogosError(blockage.code, `The prompt is queued. ${blockage.message}`);
  }
}
