import type { Bus, Registration, Report, Request } from "../../protocol/bus/bus.ts";
import { Caller } from "../../protocol/calls/caller.ts";
import { type Failure, LogosError, messageOf, toError } from "../../protocol/errors.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome, Place } from "../../protocol/messages.ts";
import { sessionAddress } from "../../protocol/names.ts";
import { loadSession } from "../../store/session/load.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import { checkEvent } from "../chart/effects.ts";
import type { Reach } from "../node/failpoints.ts";
import { lateAnswerMs, type Service } from "../node/lifecycle.ts";
import { RunningCalls } from "../node/running-calls.ts";
import { builtInAgent, type CompiledAgent, compileAgent } from "./agent/compile.ts";
import { agentLoop } from "./agent/default-agent.ts";
import { IdleTimer } from "./idle-timer.ts";
import { Interpreter } from "./interpreter.ts";
import { ClientCalls, clientChart } from "./mcp-client-calls.ts";
import {
  blockageOf,
  type CancelRequest,
  type SessionArgs,
  type TurnResult,
  type Waiting,
} from "./requests.ts";
import { type Batch, SessionLog } from "./session-writer.ts";
import { actorStep } from "./steps/actor-step.ts";
import type { Limits } from "./steps/budget.ts";
import type { Window } from "./steps/compaction.ts";
import { ModelStep } from "./steps/model-step.ts";
import { AgentStep } from "./steps/sub-agent-step.ts";
import { ToolStep } from "./steps/tool-step.ts";
import { Turns } from "./turns.ts";
import { Undoer } from "./undo/executor.ts";
import { UndoRequests } from "./undo/requests.ts";

export interface HarnessOptions {
  session: string;
  system: string;
  limits: Limits;
  windows: Record<string, Window[]>;
  /** An unfinished turn goes on without being asked, as it does after a death. */
  replacement: boolean;
  reach: Reach;
}

type Parts = { log: SessionLog; bus: Bus; caller: Caller; transcript: Transcript };
type Op<Name extends SessionArgs["op"]> = Extract<SessionArgs, { op: Name }>;

/** `loadAgent` gives the default export of the config's `agent`, if it has one. */
export async function loadHarness(
  options: HarnessOptions,
  loadAgent: (() => Promise<unknown>) | undefined,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const { session, reach } = options;
  const fold = await loadSession(transcript, session);
  // Before the claim, so that an agent which cannot be loaded leaves no empty session behind.
  const path = fold.parent ? fold.parent.agent : fold.client === undefined && loadAgent && [];
  const agent = path
    ? await compileAgent(await loadAgent?.(), path)
    : builtInAgent(fold.client === undefined ? agentLoop : clientChart);
  const writer = await transcript.claim(sessionStream(session));
  await fold.catchUp(transcript);
  const caller = new Caller(bus);
  await caller.catalog.ready();
  const log = new SessionLog(fold, writer, bus, reach);
  return new Harness(options, agent, { log, bus, caller, transcript });
}

/** The one writer of a session. It takes requests, and runs the agent's statechart on them. */
class Harness implements Service {
  readonly registration: Registration;
  readonly #options: HarnessOptions;
  readonly #log: SessionLog;
  readonly #bus: Bus;
  readonly #caller: Caller;
  readonly #turns: Turns;
  readonly #subAgents: AgentStep;
  readonly #clientCalls: ClientCalls;
  readonly #undos: UndoRequests;
  readonly #requests = new RunningCalls();
  readonly #idle = new IdleTimer();
  #holding = false;
  #draining = false;

  constructor(options: HarnessOptions, agent: CompiledAgent, parts: Parts) {
    const { log, caller } = parts;
    const { session, limits, reach } = options;
    const { callTimeoutMs } = limits;
    const id = sessionAddress(session);
    const provides = [{ name: id, effect: "idempotent" as const }];
    this.registration = { id, role: "harness", epoch: log.epoch, stream: log.fold.id, provides };
    this.#options = options;
    this.#log = log;
    this.#bus = parts.bus;
    this.#caller = caller;
    const linger = (work: Promise<unknown>): void => this.#idle.linger(work);
    const onProgress = (call: string, data: Json): void => this.#clientCalls.report(call, data);
    const tools = new ToolStep({ ...parts, callTimeoutMs, reach, linger, onProgress });
    const answerNeglected = (batch: Batch): void => tools.answerNeglected(batch);
    this.#subAgents = new AgentStep({ ...parts, limits, agents: agent.agents });
    const runners = {
      "model.request": new ModelStep({
        ...parts,
        ...options,
        schemas: agent.schemas,
        answerNeglected,
      }),
      "tool.call": tools,
      "actor.call": actorStep,
      "agent.call": this.#subAgents,
    };
    this.#turns = new Turns(
      log,
      new Interpreter(agent, log, runners, answerNeglected),
      limits.resumes,
    );
    this.#clientCalls = new ClientCalls(log, this.#turns, parts.transcript);
    const undoerOf = (to: number): Undoer => new Undoer({ ...parts, callTimeoutMs }, to);
    this.#undos = new UndoRequests(log, undoerOf, (batch) => this.#turns.halt(batch));
  }

  serve(leave: (error?: unknown) => void): void {
    const log = this.#log;
    log.changes.listen(() => (log.broken ? leave(log.broken) : this.#review()));
    this.#idle.start(leave, !this.#options.replacement);
    log.post((batch) => {
      // The process before this one may have died between its append and its announcement.
      batch.afterCommit(() => log.announce());
      if (this.#options.replacement) this.#turns.takeUp(batch);
    });
    if (!this.#options.replacement || !log.fold.undoing) return;
    const goOn = (): Promise<void> => log.commit((batch) => this.#turns.takeUp(batch));
    this.#idle.hold(this.#undos.finish().then(goOn)).catch(leave);
  }

  answer(request: Request, report: Report): Promise<Outcome> {
    return this.#requests.join(request, report, ({ signal }, toLatest) =>
      this.#idle.hold(this.#handle(request, signal, toLatest)),
    );
  }

  cancel(id: string): void {
    this.#requests.cancel(id);
  }

  /** An unfinished turn is simply left: stopping is one more way to die. */
  async drain(): Promise<void> {
    this.#draining = true;
    if (!this.#log.fold.calls.running) await this.#idle.lingered(lateAnswerMs);
    // An empty commit waits for the notes that are queued ahead of it.
    await this.#log.commit(() => {}).catch(() => {});
    this.#caller.flush();
    await this.#log.close();
    await this.#requests.finished();
  }

  /** After each commit. */
  #review(): void {
    const { fold } = this.#log;
    this.#caller.release(fold.id, fold.settled);
    this.#subAgents.stopAbandoned();
    // Its parent is woken when this process has gone.
    if (fold.delegated === fold.lastTurn && fold.delegated?.ended && this.#turns.driving)
      this.#idle.hurry();
    if (this.#holding || !this.#isBusy()) return;
    this.#holding = true;
    const rested = this.#log.until(() => {
      this.#holding = this.#isBusy();
      return !this.#holding;
    });
    this.#idle.hold(rested).catch(() => {});
  }

  #isBusy(): boolean {
    const { fold } = this.#log;
    return fold.calls.unstopped.size > 0 || (this.#turns.driving && fold.working);
  }

  async #handle({ id, args }: Request, signal: AbortSignal, report: Report): Promise<Outcome> {
    if (this.#draining) throw new LogosError("stopping", "The session's process is stopping.");
    const asked = args as (SessionArgs & { heard?: Place; stream?: string }) | null;
    const { fold } = this.#log;
    if (asked?.stream !== undefined && !fold.ids.includes(asked.stream))
      throw new LogosError("unknown_session", `Session "${fold.stream.name}" was removed.`);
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
  async #hear(place: Partial<Place>, signal: AbortSignal): Promise<void> {
    const { table, changes } = this.#bus;
    if (table.hasReached(place)) return;
    const stop = changes.listen(() => this.#log.changes.fire());
    await this.#log.until(() => table.hasReached(place), signal).finally(stop);
  }

  /** Tells whether the session was at work already, for someone else. */
  async #take(
    id: string,
    signal: AbortSignal,
    take: (batch: Batch) => Failure | undefined,
  ): Promise<boolean> {
    let attended = false;
    const refusal = await this.#log.commit((batch) => {
      attended = this.#isBusy() && !this.#log.fold.turns.has(id);
      return signal.aborted ? undefined : take(batch);
    });
    signal.throwIfAborted();
    if (!refusal) return attended;
    // It may have woken an overdue timer, whose work must not be cut off by the caller's leaving.
    if (!attended) await this.#log.until(() => !this.#isBusy(), signal);
    throw toError(refusal);
  }

  async #send(id: string, { follow, ...asked }: Op<"send">, signal: AbortSignal): Promise<Outcome> {
    const { fold } = this.#log;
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
    return "error" in outcome || fold.calls.subAgents.length > 0 ? outcome : { result: null };
  }

  /** Goes on with the last turn and waits for it. `lifter` is the request that may lift a hold. */
  async #followLast(lifter: string | undefined, signal: AbortSignal): Promise<Outcome> {
    const { fold } = this.#log;
    await this.#log.commit((batch) => {
      // A request lifts a hold once. Its retries must not, or a crashing turn would never rest.
      const askedBy = lifter !== undefined && fold.liftedBy.has(lifter) ? undefined : lifter;
      if (!signal.aborted) this.#turns.takeUp(batch, askedBy);
    });
    signal.throwIfAborted();
    const last = [...fold.queue.keys()].at(-1) ?? fold.lastTurn?.request;
    if (fold.held?.misfit) throw blockageOf(fold);
    if (last === undefined) throw new LogosError("bad_usage", "The session has had no prompt yet.");
    return this.#outcomeOf(last, signal);
  }

  async #decide(
    request: string,
    { calls, approved, reason, follow }: Op<"decide">,
    signal: AbortSignal,
  ): Promise<Outcome> {
    const decision = { approved: approved === true, reason: reason && messageOf(reason) };
    const refusal = await this.#log.commit((batch) =>
      signal.aborted ? undefined : this.#turns.decide(request, calls, decision, batch),
    );
    signal.throwIfAborted();
    if (refusal) throw toError(refusal);
    return follow === false || calls.length === 0
      ? { result: null }
      : this.#outcomeOf(request, signal);
  }

  async #cancel(id: string, asked: CancelRequest): Promise<Outcome> {
    const log = this.#log;
    const { fold } = log;
    const cancelled = await log.commit((batch) => {
      const had = this.#turns.cancel(id, asked, batch);
      // The process that was ending the turn for this same request has died.
      if (fold.turns.get(id)?.ended === false) this.#turns.takeUp(batch);
      return had;
    });
    const over = (): boolean => fold.turns.get(id)?.ended !== false;
    await log.until(() => over() || !this.#isBusy());
    await log.commit((batch) => this.#turns.insist(id, batch));
    await log.until(() => fold.calls.unstopped.size === 0);
    return { result: cancelled };
  }

  async #outcomeOf(request: string, signal: AbortSignal): Promise<Outcome> {
    const { fold } = this.#log;
    const ended = (): boolean =>
      !!fold.turns.get(request)?.ended && fold.calls.unstopped.size === 0;
    await this.#log.until(() => ended() || !this.#isBusy(), signal);
    const turn = fold.turns.get(request);
    if (turn?.ended) {
      const { text, finish, usage, output, error } = turn;
      const result: TurnResult = { text, finish, usage, ...(output !== undefined && { output }) };
      return error ? { error } : { result: result as Json };
    }
    // While sub-agents are at work, it is for the caller to see when they too can go no further.
    const blockage = (fold.held || fold.calls.subAgents.length === 0) && blockageOf(fold);
    if (!blockage) return { result: { waiting: fold.position, stream: fold.id } satisfies Waiting };
    throw turn
      ? blockage
      : new LogosError(blockage.code, `The prompt is queued. ${blockage.message}`);
  }
}
