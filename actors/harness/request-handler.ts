// Answers the requests in `SessionArgs`, for a harness. Each is handed to `Turns` inside a commit, and is
// answered once its turn can go no further. A request may be one that an earlier harness has recorded.

import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import type { Bus, OnProgress, Request } from "../../protocol/bus/bus.ts";
import type { Caller } from "../../protocol/calls/caller.ts";
import { LogosError, messageOf, toError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Outcome, RegistryVersion } from "../../protocol/messages.ts";
import { otherEndOf } from "../../store/session/calls/messages.ts";
import { isInPhase, phaseOf } from "../../store/session/phase.ts";
import { requestIdOf } from "../../store/session/requests/keys.ts";
import { recallRequest } from "../../store/session/requests/recall.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { compileSchema } from "../input-schema/compile.ts";
import type { CompiledAgent } from "./agent/compile.ts";
import { checkPrompt } from "./guards/prompt-hooks.ts";
import type { McpClientCalls } from "./mcp-client-calls.ts";
import {
  blockedReason,
  type CancelRequest,
  type SentArgs,
  type SessionArgs,
  type TurnResult,
  type Waiting,
} from "./requests.ts";
import type { RunningSlot } from "./running-slot.ts";
import type { SessionWriter } from "./session-writer.ts";
import type { SubAgentMessages } from "./steps/sub-agent-messages.ts";
import type { ActiveAgent } from "./team/active-agent.ts";
import {
  addVerdict,
  assertSameRequest,
  isRecorded,
  type TurnInput,
  turnInputOf,
} from "./turn-input.ts";
import type { Turns } from "./turns.ts";
import type { UndoRequests } from "./undo/requests.ts";

interface RequestHandlerDeps {
  writer: SessionWriter;
  bus: Bus;
  caller: Caller;
  activeAgent: ActiveAgent;
  transcript: Transcript;
  agent: CompiledAgent;
  turns: Turns;
  messages: SubAgentMessages;
  slot: RunningSlot;
  undos: UndoRequests;
  clientCalls: McpClientCalls;
  isDrilled: boolean;
}

type Op<Name extends SessionArgs["op"]> = Extract<SessionArgs, { op: Name }>;

export class RequestHandler {
  readonly #writer: SessionWriter;
  readonly #bus: Bus;
  readonly #caller: Caller;
  readonly #activeAgent: ActiveAgent;
  readonly #transcript: Transcript;
  readonly #agent: CompiledAgent;
  readonly #turns: Turns;
  readonly #messages: SubAgentMessages;
  readonly #slot: RunningSlot;
  readonly #undos: UndoRequests;
  readonly #clientCalls: McpClientCalls;
  readonly #isDrilled: boolean;
  /** Requests are recalled one at a time, so that they are handled in the order of their arrival. */
  readonly #recalls = new SerialQueue();
  /** Prompts and events keep that order while hooks judge them. A cancel does not wait here. */
  readonly #checks = new SerialQueue();
  /** The requests in `#checks`. A cancel must withdraw them, since the session does not have them yet. */
  readonly #beingJudged = new Set<{ id: string }>();

  constructor(deps: RequestHandlerDeps) {
    this.#writer = deps.writer;
    this.#bus = deps.bus;
    this.#caller = deps.caller;
    this.#activeAgent = deps.activeAgent;
    this.#transcript = deps.transcript;
    this.#agent = deps.agent;
    this.#turns = deps.turns;
    this.#messages = deps.messages;
    this.#slot = deps.slot;
    this.#undos = deps.undos;
    this.#clientCalls = deps.clientCalls;
    this.#isDrilled = deps.isDrilled;
  }

  async handle(
    { id: callId, args: given }: Request,
    signal: AbortSignal,
    reportProgress: OnProgress,
  ): Promise<Outcome> {
    const args = given as SentArgs;
    const key = "key" in args ? args.key : undefined;
    const id = requestIdOf(callId, key, args.op);
    const { state } = this.#writer;
    const isOtherStream = args.stream !== undefined && !state.ids.includes(args.stream);
    const isOtherOwner = args.owner !== undefined && args.owner !== (state.profile.owner ?? null);
    if (isOtherStream || isOtherOwner)
      throw new LogosError("unknown_session", `Session "${state.stream.name}" was removed.`);
    const named = "request" in args ? [args.request ?? []].flat() : [];
    const requests = [id, ...named, ...((args.op === "cancel" && args.onTheirWay) || [])];
    return this.#keeping(requests, async () => {
      const untilCommitted = (): Promise<void> => this.#writer.until(() => true);
      const options = { origin: args.origin, untilCommitted };
      const input = await this.#recalls.run(async () => {
        for (const each of requests) await recallRequest(this.#transcript, state, each, options);
        return turnInputOf(args, id, state, this.#agent.events);
      });
      return this.#dispatch(id, args, input, signal, reportProgress);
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
    input: TurnInput | undefined,
    signal: AbortSignal,
    reportProgress: OnProgress,
  ): Promise<Outcome> {
    if (args.op === "cancel") return this.#cancel(id, args);
    if (args.op === "collect") return this.#collect(args.call);
    await this.#waitForRoutingTable(args.heard ?? {}, signal);
    if (args.op === "undo") return this.#undos.answer(id, args);
    if (input && this.#caller.catalog.hooks("beforePrompt").length > 0)
      await this.#judge(id, input, signal);
    const beginsTurn = args.op === "prompt" || args.op === "send";
    const submits = beginsTurn && args.submit;
    if (!this.#slot.isAdmitted)
      await this.#slot.waitFor({ id, input, beginsTurn, submits }, signal);
    assertSameRequest(this.#writer.state, id, input?.digest);
    if (submits && !this.#slot.isAdmitted) return this.#positionOf(id);
    // The request was cancelled while it waited, or had been answered before it was sent again.
    if (!this.#slot.isAdmitted) return this.#waitForOutcome(id, signal);
    await this.#undos.finish();
    if (input && (args.op === "prompt" || submits)) {
      await this.#commitRequest(id, input, signal);
      return submits ? this.#positionOf(id) : this.#waitForOutcome(id, signal);
    }
    if (args.op === "call") return this.#clientCalls.call(id, args, signal, reportProgress);
    if (args.op === "send" && input) return this.#send(id, input, args.follow, signal);
    if (args.op === "resume") return this.#resumeLast(id, signal);
    if (args.op === "follow") return this.#follow(args.request, signal);
    if (args.op === "decide" && Array.isArray(args.calls)) return this.#decide(id, args, signal);
    if (args.op === "settle") {
      const refusal = await this.#writer.commit((batch) => this.#turns.settle(id, args, batch));
      return refusal ? { error: refusal } : { result: null };
    }
    if (args.op === "ring" && this.#isDrilled) {
      const { timer } = args;
      await this.#writer.commit((batch) => timer && this.#turns.ring(id, timer, batch));
      return { result: null };
    }
    const ops = "prompt, send, call, resume, follow, cancel, decide, settle, collect or undo";
    throw new LogosError("invalid_arguments", `A session takes ${ops}.`);
  }

  async #judge(id: string, input: TurnInput, signal: AbortSignal): Promise<void> {
    const request = { id };
    this.#beingJudged.add(request);
    await this.#checks
      .run(() => this.#applyHooks(id, input, signal))
      .finally(() => this.#beingJudged.delete(request));
  }

  async #applyHooks(id: string, input: TurnInput, signal: AbortSignal): Promise<void> {
    if (!input.prompt || isRecorded(this.#writer.state, id)) return;
    const deps = { writer: this.#writer, caller: this.#caller, activeAgent: this.#activeAgent };
    Object.assign(input, await checkPrompt(deps, input.prompt, signal));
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
  async #commitRequest(id: string, input: TurnInput, signal: AbortSignal): Promise<boolean> {
    const { event, prompt, digest } = input;
    let wasBusy = false;
    const refusal = await this.#writer.commit((batch) => {
      wasBusy = this.#turns.isBusy && !this.#writer.state.turnOf(id);
      if (signal.aborted) return undefined;
      addVerdict(input, batch);
      return prompt
        ? this.#turns.prompt(id, prompt, batch)
        : this.#turns.send(id, event, batch, { digest });
    });
    signal.throwIfAborted();
    // Another request with this key may have been recorded while this one waited.
    assertSameRequest(this.#writer.state, id, digest);
    if (!refusal) return wasBusy;
    // The request may have fired an overdue timer. That work finishes first, since the system may
    // stop when the caller leaves.
    if (!wasBusy) await this.#writer.until(() => !this.#turns.isBusy, signal);
    throw toError(refusal);
  }

  async #send(
    id: string,
    input: TurnInput,
    follow: boolean | undefined,
    signal: AbortSignal,
  ): Promise<Outcome> {
    const { state } = this.#writer;
    const wasBusy = await this.#commitRequest(id, input, signal);
    if (wasBusy && !follow) return { result: null };
    const outcome = await this.#waitForOutcome(id, signal);
    // An event is done once the chart waits for a timer or another event, but not for a sub-agent.
    return "error" in outcome || state.calls.subAgents.length > 0 ? outcome : { result: null };
  }

  /** Answers at once, because the sender may have the running slot that this session must wait for. */
  #collect(call: string): Outcome {
    const { state } = this.#writer;
    this.#messages.expect(call);
    if (otherEndOf(state, call) && !isInPhase(state, "held", "dormant"))
      this.#slot.resumeOnceAdmitted();
    return { result: null };
  }

  #positionOf(request: string): Outcome {
    const { queue, requests } = this.#writer.state;
    return { result: (queue.get(request) ?? requests.get(request))?.seq ?? null };
  }

  async #follow(request: string | undefined, signal: AbortSignal): Promise<Outcome> {
    if (request === undefined) return this.#resumeLast(undefined, signal);
    if (!isRecorded(this.#writer.state, request))
      throw new LogosError("bad_usage", "The session has no prompt or event with that key.");
    if (!this.#writer.state.turnOf(request)?.ended)
      await this.#writer.commit((batch) => signal.aborted || this.#turns.resume(batch));
    return this.#waitForOutcome(request, signal);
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
    { calls, approved, reason, by, args, follow }: Op<"decide">,
    signal: AbortSignal,
  ): Promise<Outcome> {
    // The hooks see the call again, since they or its arguments may have changed while it waited.
    const checked = this.#caller.catalog.hooks("beforeTool").length > 0 || undefined;
    const decision = {
      approved: approved === true,
      reason: reason && messageOf(reason),
      by,
      args,
      checked,
    };
    if (args) await this.#assertFit(calls, args);
    const refusal = await this.#writer.commit((batch) =>
      signal.aborted ? undefined : this.#turns.decide(request, calls, decision, batch),
    );
    signal.throwIfAborted();
    if (refusal) throw toError(refusal);
    return follow === false || calls.length === 0
      ? { result: null }
      : this.#waitForOutcome(request, signal);
  }

  /** Arguments that the tool would refuse are refused now, so that the approver can try again. */
  async #assertFit(calls: string[], args: Json): Promise<void> {
    for (const { call, name } of this.#writer.state.calls.gates.awaitingDecision) {
      const input =
        calls.includes(call) &&
        this.#caller.catalog.tools().find((tool) => tool.name === name)?.input;
      const wrong = (found: string): LogosError =>
        new LogosError(
          "invalid_arguments",
          `Wrong arguments for ${name}, so nothing was decided: ${found}`,
        );
      // A schema that Logos cannot compile is left to the tool's own provider.
      const schema = input && (await compileSchema(input, wrong).catch(() => undefined));
      if (schema) await schema.parse(structuredClone(args));
    }
  }

  async #cancel(id: string, args: CancelRequest): Promise<Outcome> {
    const writer = this.#writer;
    const { state } = writer;
    const cancelled = await writer.commit((batch) => {
      const judged = [...this.#beingJudged].map((request) => request.id);
      const onTheirWay = [...(args.onTheirWay ?? []), ...this.#slot.unrecordedIds, ...judged];
      const found = this.#turns.cancel(id, { ...args, onTheirWay }, batch);
      // An earlier harness recorded this same cancel, and died while the chart was ending the turn.
      if (state.turnOf(id)?.ended === false) this.#turns.resume(batch);
      return found;
    });
    // A cancel does not wait for a slot, and neither does the work that it has set going.
    if (this.#turns.isActive) this.#slot.admit();
    const hasEnded = (): boolean => state.turnOf(id)?.ended !== false;
    await writer.until(() => hasEnded() || !(this.#turns.isBusy || this.#turns.isCleaningUp));
    await writer.commit((batch) => this.#turns.forceCancel(id, batch));
    await writer.until(() => state.calls.abandonedSubAgents.size === 0);
    return { result: cancelled };
  }

  /** Waits until the request's turn has ended, or can go no further in this harness. */
  async #waitForOutcome(request: string, signal: AbortSignal): Promise<Outcome> {
    const { state } = this.#writer;
    const ended = (): boolean =>
      !!state.turnOf(request)?.ended && state.calls.abandonedSubAgents.size === 0;
    await this.#writer.until(() => ended() || !this.#turns.isBusy, signal);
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
