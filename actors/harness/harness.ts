// The harness runs one session, inside a worker, and is the only writer of its transcript. This file
// puts its parts together, and decides when it ends: once the session has nothing to do. The supervisor
// starts another when that changes.

import type { Bus, OnProgress, Request } from "../../protocol/bus/bus.ts";
import { noRecipient } from "../../protocol/bus/rpc-channel.ts";
import type { Caller } from "../../protocol/calls/caller.ts";
import { type Failure, toFailure } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { loadWholeSession } from "../../store/session/load.ts";
import { isInPhase } from "../../store/session/phase.ts";
import type { SessionState } from "../../store/session/state.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import type { FailpointHook } from "../node/failpoints.ts";
import { lateAnswerMs } from "../node/lifecycle.ts";
import { RunningCalls } from "../node/running-calls.ts";
import type { CompiledAgent } from "./agent/compile.ts";
import type { UnknownOutcomeSetting } from "./guards/settlements.ts";
import type { ApprovalSettings } from "./guards/tool-gate.ts";
import { IdleTimer } from "./idle-timer.ts";
import type { StepRunners } from "./interpreter/chart-recorder.ts";
import { Interpreter } from "./interpreter/interpreter.ts";
import { McpClientCalls } from "./mcp-client-calls.ts";
import { RequestHandler } from "./request-handler.ts";
import type { HarnessIdentity } from "./requests.ts";
import { RunningSlot } from "./running-slot.ts";
import { type SessionBatch, SessionWriter } from "./session-writer.ts";
import { actorStep } from "./steps/actor-step.ts";
import type { SessionLimits } from "./steps/model/budget.ts";
import type { ContextWindow } from "./steps/model/compaction.ts";
import { ModelStep } from "./steps/model/model-step.ts";
import { OwnerAccount } from "./steps/model/owner-budget.ts";
import { SubAgentMessages } from "./steps/sub-agent-messages.ts";
import { SubAgentStep } from "./steps/sub-agent-step.ts";
import { ToolStep } from "./steps/tool-step.ts";
import { ActiveAgent } from "./team/active-agent.ts";
import type { NamedAgents } from "./team/named-agents.ts";
import type { ToolSearchSetting } from "./tool-search/offer.ts";
import { logTurns, type TurnLogLine } from "./turn-log.ts";
import { TurnShare } from "./turn-share.ts";
import { Turns } from "./turns.ts";
import { UndoExecutor } from "./undo/executor.ts";
import { UndoRequests } from "./undo/requests.ts";
import { UndoStepRunner } from "./undo/step.ts";

/** What is the same for all the harnesses of a worker. */
export interface HarnessSettings {
  system: string;
  limits: SessionLimits;
  windows: Record<string, ContextWindow[]>;
  toolSearch: ToolSearchSetting;
  agents?: NamedAgents;
  approvals?: ApprovalSettings;
  unknownOutcomes?: UnknownOutcomeSetting;
  onFailpoint: FailpointHook;
  logLine?(line: TurnLogLine): void;
}

interface HarnessOptions extends HarnessSettings {
  session: string;
  /** Whether to resume once admitted, after a restart or a scheduled wake. If not, a request resumes. */
  resumes: boolean;
  /** The last harness died in a process with others, which must not put this session on hold. */
  sharedDeath: boolean;
}

export type HarnessEnd = {
  failure?: Failure;
  /** The session took on work as its harness was ending, and needs another. */
  hasWork?: boolean;
  /** An actor of the chart's own is still running. Only the end of the process can stop it. */
  leftActor?: boolean;
};

/** `bus` is the harness's own handle, which it closes when it ends. */
type HarnessDeps = { writer: SessionWriter; bus: Bus; caller: Caller; transcript: Transcript };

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
    if (options.logLine) logTurns(writer, options.logLine);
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
  readonly #turns: Turns;
  readonly #subAgents: SubAgentStep;
  readonly #clientCalls: McpClientCalls;
  readonly #undos: UndoRequests;
  readonly #slot: RunningSlot;
  readonly #share: TurnShare;
  readonly #handler: RequestHandler;
  readonly #requests = new RunningCalls();
  readonly #idle: IdleTimer;
  /** Resolves `serve`'s wait. The first call says why the harness ends. */
  #leave: (error?: unknown) => void = () => {};
  /** Whether `#idle` has been told of the work that the session is doing now. */
  #isCountedAsBusy = false;
  #isCrowded = false;
  #isEnding = false;

  constructor(options: HarnessOptions, agent: CompiledAgent, deps: HarnessDeps) {
    const { writer, caller } = deps;
    const { limits, onFailpoint, resumes, sharedDeath } = options;
    const { callTimeoutMs } = limits;
    this.#idle = new IdleTimer(
      () => this.stop(),
      () => this.#endsOnceIdle(),
      !resumes,
    );
    this.#writer = writer;
    this.#bus = deps.bus;
    this.#caller = caller;
    const linger = (work: Promise<unknown>): void => this.#idle.linger(work);
    const onProgress = (call: string, data: Json): void =>
      this.#clientCalls.sendProgress(call, data);
    const activeAgent = new ActiveAgent(writer.state, options);
    const messages = new SubAgentMessages({
      ...deps,
      linger,
      receive: (message, batch) => this.#interpreter.receive(message, batch),
    });
    this.#subAgents = new SubAgentStep({
      ...deps,
      limits,
      activeAgent,
      agents: agent.agents,
      collect: (call) => messages.collect(call),
      onStopped: (...stopped) => this.#interpreter.noteStopped(...stopped),
    });
    const tools = new ToolStep({
      ...deps,
      callTimeoutMs,
      approvals: options.approvals,
      unknownOutcomes: options.unknownOutcomes,
      activeAgent,
      agent,
      subAgents: this.#subAgents,
      onFailpoint,
      linger,
      onProgress,
    });
    const closeDanglingToolCalls = (batch: SessionBatch): void =>
      tools.closeDanglingToolCalls(batch);
    const undoDeps = { ...deps, callTimeoutMs };
    const runners: StepRunners = {
      "model.request": new ModelStep({
        ...deps,
        ...options,
        activeAgent,
        schemas: agent.schemas,
        account: OwnerAccount.of(writer.state.profile, limits.ownerBudget, deps),
        closeDanglingToolCalls,
      }),
      "tool.call": tools,
      "actor.call": actorStep,
      "agent.call": this.#subAgents,
      "undo.call": new UndoStepRunner(undoDeps),
    };
    const { parent } = writer.state;
    this.#interpreter = new Interpreter({
      agent: parent ? { ...agent, subAgent: { input: parent.input } } : agent,
      activeAgent,
      writer,
      runners,
      sendMessage: (...message) => messages.send(...message),
      beforeTurnEnd: closeDanglingToolCalls,
    });
    this.#share = new TurnShare(writer.state);
    this.#turns = new Turns(writer, this.#interpreter, {
      maxColdSwitches: limits.resumes,
      sharedDeath,
      mayBeginTurn: () => this.#share.mayBeginTurn,
    });
    writer.beforeCommit.listen((batch) => this.#turns.isActive && messages.catchUp(batch));
    this.#clientCalls = new McpClientCalls(writer, this.#turns, deps.transcript);
    const createExecutor = (to: number): UndoExecutor => new UndoExecutor(undoDeps, { after: to });
    this.#undos = new UndoRequests({ ...deps, turns: this.#turns, createExecutor });
    const [turns, idle] = [this.#turns, this.#idle];
    const resume = (): void =>
      void idle.busyDuring(this.#resume()).catch((error) => this.stop(error));
    this.#slot = new RunningSlot({ writer, turns, idle, resume }, resumes);
    this.#handler = new RequestHandler({
      ...deps,
      agent,
      activeAgent,
      turns,
      messages,
      slot: this.#slot,
      undos: this.#undos,
      clientCalls: this.#clientCalls,
      isDrilled: onFailpoint !== undefined,
    });
  }

  get identity(): HarnessIdentity {
    return { stream: this.#writer.state.id, epoch: this.#writer.epoch };
  }

  get owner(): string | undefined {
    return this.#writer.state.profile.owner;
  }

  /** Runs until the harness has ended. */
  async serve(): Promise<HarnessEnd> {
    const writer = this.#writer;
    const left = new Promise((resolve) => {
      this.#leave = resolve;
    });
    writer.changes.listen(() => (writer.broken ? this.stop(writer.broken) : this.#afterCommit()));
    // The harness before this one may have died between its append and its announcement.
    if (writer.epoch > 1) writer.announce();
    this.#idle.restart();
    this.#slot.start();
    const error = await left;
    await this.#drain();
    const calls = [...writer.state.calls.open.values()];
    const leftActor = this.#turns.isActive && calls.some(({ type }) => type === "actor.call");
    return {
      leftActor,
      ...(error ? { failure: toFailure(error) } : { hasWork: this.#turns.isBusy }),
    };
  }

  admit(): void {
    if (this.#isEnding) return;
    this.#share.hasSlot = true;
    // A cancel may have set the session going already, with its queued prompts kept back.
    if (this.#slot.isAdmitted && this.#turns.isActive) this.#writer.post(() => {});
    this.#slot.admit();
  }

  /** Makes the harness end once it has finished a turn, though it has more prompts in its queue. */
  yieldSlot(): void {
    this.#share.yields = true;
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
      this.#idle.busyDuring(this.#handler.handle(request, signal, onProgress)),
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

  /**
   * A sub-agent that has answered ends at once, because its end is what wakes its parent. So does a
   * session whose chart does not fit, because only a new harness would see the mended chart.
   */
  #endsOnceIdle(): boolean {
    const { delegatedTurn, lastTurn, held } = this.#writer.state;
    if (held?.misfit) return true;
    const hasAnswered = delegatedTurn === lastTurn && !!delegatedTurn?.ended;
    return this.#isCrowded || !this.#slot.isAdmitted || (hasAnswered && this.#turns.isActive);
  }

  /** Releases the results that are now recorded, and keeps the harness alive while it has work. */
  #afterCommit(): void {
    const { state } = this.#writer;
    this.#caller.release(state.id, state.resultsRecordedUpTo);
    this.#subAgents.stopAbandoned();
    if (this.#turns.isActive && this.#share.isUsedUp) this.stop();
    if (this.#isCountedAsBusy || !this.#turns.isBusy) return;
    this.#isCountedAsBusy = true;
    const untilIdle = this.#writer.until(() => {
      this.#isCountedAsBusy = this.#turns.isBusy;
      return !this.#isCountedAsBusy;
    });
    this.#idle.busyDuring(untilIdle).catch(() => {});
  }
}
