// The part of `SessionState` that tracks calls: which are open, which await approval, and the
// conversation that their results add up to. It checks that every call has exactly one result.
// The invariants I1 to I4 are listed in docs/internals/transcript.md.

import { mintCallId, originOf } from "../../../protocol/call-id.ts";
import type { Json } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { Destination } from "../../../protocol/routing/catalog.ts";
import type { Assert } from "../../stream/stream-state.ts";
import type { Entry } from "../../stream/transcript.ts";
import { Projection, type SavedProjection, type SizedMessage } from "../conversation/projection.ts";
import { applyRewrite } from "../conversation/rewrite.ts";
import { showResult } from "../conversation/tool-result-view.ts";
import type {
  ActorCall,
  AgentCall,
  ApprovedCall,
  ModelContext,
  ModelRequest,
  SessionEntry,
  ToolCall,
  UndoCall,
} from "../entries.ts";
import { CallGates, type SavedGates } from "./gates.ts";
import { type SavedUnknownOutcomes, UnknownOutcomes } from "./unknown-outcomes.ts";

export type OpenCall = Entry<ModelRequest | ToolCall | ActorCall | AgentCall | UndoCall>;

/** The conversation's measures when a model call was made, and how much of its text is recorded. */
export interface OpenModelCall {
  context: ModelContext;
  bytes: number;
  messages: number;
  compactions: number;
  streamed: Streamed;
  reasoned?: Streamed;
}

export type Streamed = { attempt: string; chars: number };

export interface Messages {
  /** Each type of event that this session has sent, with the position of the last. The newest is last. */
  sent: [type: string, seq: number][];
  /** The position, in the other session's log, of the last message that this session has taken. */
  received: number;
}

/** What a provider counted for a request that had the first `messages` messages. */
export type TokenCount = { origin: string; inputTokens: number; messages: number };

/** Counts for the same text may differ by this share, as when a gateway changes its provider. */
export const countTolerance = 0.05;

/** The calls as a checkpoint holds them. `fields` has every public field that is not listed here. */
export interface SavedCalls {
  fields: object;
  projection: SavedProjection;
  open: [string, OpenCall][];
  /** A call has no `context` here if it is the projection's own. */
  modelCalls: [string, Omit<OpenModelCall, "context"> & { context?: ModelContext }][];
  destinations: [string, Destination][];
  gates: SavedGates;
  unknown: SavedUnknownOutcomes;
  abandonedSubAgents: [string, string][];
}

type Of<Type extends SessionEntry["type"]> = Extract<SessionEntry, { type: Type }>;

export class SessionCalls {
  readonly projection = new Projection();
  /** The calls that have no result yet, oldest first. */
  readonly open = new Map<string, OpenCall>();
  readonly modelCalls = new Map<string, OpenModelCall>();
  /** For each open call that has a `tool.sent` entry, where it was last sent. */
  readonly destinations = new Map<string, Destination>();
  readonly gates = new CallGates((...check) => this.#assert(...check));
  readonly unknown = new UnknownOutcomes((...check) => this.#assert(...check));
  /** The approved calls that the turn's next model step is to make. */
  approvedCalls: ApprovedCall[] = [];
  /** The agent that a call has handed over to, until the chart has been told. */
  handoff: string | undefined;
  /** The sessions of sub-agents that were abandoned and may still be running, by call. */
  readonly abandonedSubAgents = new Map<string, string>();
  /** The events that have passed over each `agent` call, to a sub-agent or to the parent. */
  messages: Record<string, Messages> = {};
  /** The number of model calls that were answered or still may be, not counting summaries. */
  requestCount = 0;
  /** The ratio in the provider's last count. The initial value errs towards too many tokens. */
  bytesPerToken = 3;
  /** The last token count that had clearly grown. Cleared if the context changes or history is rewritten. */
  baseline: TokenCount | undefined;
  /** The size of the last request that the model answered, not counting summaries. */
  answeredBytes = 0;
  /** How many turns have ended in a provider's refusal since the model last answered. */
  refusedTurns = 0;
  /** The most tools that the session offers as a list, once a provider has refused more. */
  maxTools: number | undefined;
  /** Whether the model node has left a `Note` in any reply's `extra`. If not, it need not look for one. */
  hasNotes = false;
  /** Whether the last answer to a model call that had the history was a refusal. */
  lastWasRefused = false;
  /** The position of the last entry that began or ended a model call. */
  lastModelEntryAt = 0;
  /** The position of the last tool call. */
  lastToolCallAt = 0;

  /** The position of the last forced cancel or undo. A sub-agent from before it gets no cleanup. */
  lastForcedAt = 0;
  /** False once a state without its messages has met an entry that rewrites them. */
  #knowsDigest = true;
  readonly #assert: Assert;

  constructor(assert: Assert) {
    this.#assert = assert;
  }

  get subAgents(): Entry<AgentCall>[] {
    return [...this.open.values()].filter((call) => call.type === "agent.call");
  }

  /** Whether some call needs a harness. A call that waits for a person or a sub-agent needs none. */
  get hasRunningCall(): boolean {
    for (const { type, call } of this.open.values()) {
      const awaitsPerson = this.gates.awaitsApproval(call) || this.unknown.awaitsSettlement(call);
      if (type !== "agent.call" && !awaitsPerson) return true;
    }
    return false;
  }

  /** Whether this model call is open, and the model would be shown now what it was at the request. */
  isAsRequested(call: string): boolean {
    const request = this.open.get(call);
    if (request?.type !== "model.request" || request.seq !== this.lastModelEntryAt) return false;
    return request.digest === this.projection.digest(request);
  }

  save(): SavedCalls {
    const {
      projection,
      open,
      modelCalls,
      destinations,
      gates,
      unknown,
      abandonedSubAgents,
      ...fields
    } = this;
    return {
      fields,
      projection: projection.save(),
      open: [...open],
      modelCalls: [...modelCalls].map(([call, { context, ...rest }]) => [
        call,
        context === projection.context ? rest : { context, ...rest },
      ]),
      destinations: [...destinations],
      gates: gates.save(),
      unknown: unknown.save(),
      abandonedSubAgents: [...abandonedSubAgents],
    };
  }

  restore(saved: SavedCalls, parseMessages: (() => SizedMessage[]) | undefined): void {
    this.projection.restore(saved.projection, parseMessages);
    this.gates.restore(saved.gates);
    this.unknown.restore(saved.unknown);
    const { context } = this.projection;
    Object.assign(this, saved.fields, {
      open: new Map(saved.open),
      modelCalls: new Map(saved.modelCalls.map(([call, each]) => [call, { context, ...each }])),
      destinations: new Map(saved.destinations),

      abandonedSubAgents: new Map(saved.abandonedSubAgents),
    });
  }

  begin(entry: OpenCall, streamId: string): void {
    const minted = entry.call === mintCallId(streamId, entry.seq);
    this.#assert("I2", minted, "the call's id does not follow from its position");
    if (entry.type === "model.request") this.#beginModelCall(entry);
    if (entry.type === "tool.call") this.lastToolCallAt = entry.seq;
    if (entry.type === "tool.call") this.gates.begin(entry);
    if (entry.type === "tool.call" && entry.asked !== undefined) {
      const asked = this.projection.asked(entry.asked);
      this.#assert("I3", asked && !asked.made, "the model did not ask for it, or it was made");
      asked.made = true;
    }
    this.open.set(entry.call, entry);
  }

  apply(entry: SessionEntry): void {
    if ("doubts" in entry) this.unknown.add(entry.doubts);
    switch (entry.type) {
      case "context":
        this.projection.setContext(entry);
        this.baseline = undefined;
        break;
      case "model.text":
      case "model.reasoning": {
        const modelCall = this.#requireModelCall(entry.call);
        const key = entry.type === "model.text" ? "streamed" : "reasoned";
        const before = entry.attempt === modelCall[key]?.attempt ? modelCall[key].chars : 0;
        modelCall[key] = { attempt: entry.attempt, chars: before + entry.text.length };
        break;
      }
      case "model.retry":
        this.#requireModelCall(entry.call);
        break;
      case "model.reply":
      case "model.error":
        this.#endModelCall(entry);
        break;
      case "compaction":
      case "shortening":
      case "rewind":
        if (this.projection.hasMessages) applyRewrite(this.projection, entry, this.#assert);
        else this.#knowsDigest = false;
        this.baseline = undefined;
        break;
      case "turn.end":
        if (this.lastWasRefused) this.refusedTurns += 1;
        this.lastWasRefused = false;
        this.gates.reopen(this.approvedCalls);
        [this.approvedCalls, this.handoff] = [[], undefined];
        break;
      case "handoff":
        this.handoff = undefined;
        break;
      case "cancel":
      case "cancel.seen":
        if (entry.forced) this.lastForcedAt = entry.seq;
        break;
      case "undo.begin":
        this.lastForcedAt = entry.seq;
        break;
      case "verdict":
      case "approval.request":
      case "approval.decision":
        this.#applyToGate(entry);
        break;
      case "outcome.unknown":
      case "outcome.settled":
        this.unknown.apply(entry, this.#requireOpen(entry.call, "tool.call"));
        break;
      case "tool.sent":
        this.#requireOpen(entry.call, "tool.call");
        this.destinations.set(entry.call, { route: entry.route, incarnation: entry.incarnation });
        break;
      case "tool.result":
        this.#endToolCall(this.#close(entry, "tool.call"), entry);
        break;
      case "note": {
        const { seq } = originOf(entry.call);
        const mayHaveEnded = seq > 0 && seq <= this.lastToolCallAt && !this.open.has(entry.call);
        this.#assert("I1", mayHaveEnded, "the note is on no finished call");
        break;
      }
      case "actor.result":
        this.#close(entry, "actor.call");
        break;
      case "undo.result":
        this.#close(entry, "undo.call");
        if (entry.notice) this.projection.add({ role: "notice", text: entry.notice });
        break;
      case "message": {
        const messages = this.#messagesOf(entry.call);
        const others = messages.sent.filter(([type]) => type !== entry.event.type);
        messages.sent = [...others, [entry.event.type, entry.seq]];
        break;
      }
      case "event": {
        if (!entry.from) break;
        const messages = this.#messagesOf(entry.from.call);
        this.#assert("I2", entry.from.seq > messages.received, "the message was already taken");
        messages.received = entry.from.seq;
        break;
      }
      case "agent.result": {
        const { session, asked } = this.#close(entry, "agent.call");
        if (asked !== undefined) this.projection.addResult(asked, answerIn(entry));
        if (entry.abandoned) this.abandonedSubAgents.set(entry.call, session);
        else delete this.messages[entry.call];
        break;
      }
      case "agent.stopped":
        delete this.messages[entry.call];
        this.#assert(
          "I1",
          this.abandonedSubAgents.delete(entry.call),
          "no sub-agent was being stopped",
        );
        break;
    }
  }

  assertProjection(digest: string, request?: ModelRequest): void {
    const { projection } = this;
    const answered = request?.beside
      ? projection.danglingCalls().length === 0
      : projection.isComplete;
    this.#assert("I3", answered, "a call by the model has no result");
    const same = !this.#knowsDigest || digest === projection.digest(request);
    this.#assert("I4", same, "the rebuilt projection is not the one that the model was shown");
  }

  #messagesOf(call: string): Messages {
    this.messages[call] ??= { sent: [], received: 0 };
    return this.messages[call];
  }

  #applyToGate(entry: Of<"verdict" | "approval.request" | "approval.decision">): void {
    if (entry.type === "verdict" && entry.hook !== "beforeTool") return;
    const deferred = entry.type === "approval.decision" && this.gates.decideDeferred(entry);
    if (!deferred) this.gates.apply(entry, this.#requireOpen(entry.call, "tool.call"));
    // Any other decision on a deferred call comes with a prompt that tells the model.
    else if (entry.lapsed === "withdrawn") {
      const text = `[Logos] Your call to ${deferred.name} no longer waits for approval. It was cancelled, and did not run.`;
      this.projection.add({ role: "notice", text });
    }
  }

  #beginModelCall(request: Entry<ModelRequest>): void {
    const { context, contextBytes, bytes, length, compactions } = this.projection;
    this.lastModelEntryAt = request.seq;
    this.assertProjection(request.digest, request);
    if (!request.summarise && !request.approved) this.requestCount += 1;

    this.modelCalls.set(request.call, {
      context,
      bytes: contextBytes + (request.aside ? 0 : bytes) + Buffer.byteLength(request.prompt ?? ""),
      messages: length + Number(request.prompt !== undefined),
      compactions,
      streamed: { attempt: "", chars: 0 },
    });
  }

  #endModelCall(entry: Of<"model.reply" | "model.error">): void {
    const { context, bytes, messages, compactions } = this.#requireModelCall(entry.call);
    const { seq, prompt, aside, summarise, approved } = this.#requireOpen(
      entry.call,
      "model.request",
    );
    this.open.delete(entry.call);
    this.modelCalls.delete(entry.call);
    this.lastModelEntryAt = entry.seq;
    if (!aside)
      this.lastWasRefused = "error" in entry ? !!entry.refused : entry.finish === "filtered";
    if (entry.type === "model.error") this.maxTools = entry.maxTools ?? this.maxTools;
    if (summarise) return;
    if (entry.type === "model.error" && !approved) this.requestCount -= 1;
    if (entry.type === "model.error" || aside) return;
    this.projection.addReply(entry, { seq, prompt, resultChars: context.resultChars });
    if (approved) {
      for (const { grant } of approved) this.gates.deferred.delete(grant.call);
      this.approvedCalls = [];
      return;
    }
    this.hasNotes ||= entry.parts[0]?.extra?.logos !== undefined;
    const { inputTokens } = entry.usage;
    const unchanged =
      context === this.projection.context && compactions === this.projection.compactions;
    const { origin } = entry;
    const last = this.baseline?.origin === origin ? this.baseline.inputTokens : 0;
    if (unchanged && inputTokens > last * (1 + countTolerance))
      this.baseline = { origin, inputTokens, messages };
    if (!this.lastWasRefused) [this.answeredBytes, this.refusedTurns] = [bytes, 0];
    // The ratio is bounded, because some servers do not count what they cached or cut off.
    if (inputTokens > 0) this.bytesPerToken = Math.min(Math.max(bytes / inputTokens, 1), 4);
  }

  #endToolCall(made: ToolCall, entry: Of<"tool.result">): void {
    const { call, name, asked, belated } = made;
    const { edited, approved = false } = this.gates.end(call) ?? {};
    this.unknown.end(made, entry, approved);
    this.destinations.delete(call);

    if ("handoff" in made && "result" in entry) this.handoff = made.handoff;
    if (entry.delegated) return;
    const remark = edited && `[The approver changed these arguments: ${JSON.stringify(edited)}]\n`;
    if (asked !== undefined) this.projection.addResult(asked, entry, remark || "");
    if (!belated) return;
    const { text } = showResult(name, entry, this.projection.context.resultChars);
    const notice = `[Logos] Your call to ${name} has now been made after all. Its result: ${text}`;
    this.projection.add({ role: "notice", text: notice });
  }

  #close<Type extends OpenCall["type"]>(entry: { call: string }, type: Type): Of<Type> {
    const call = this.open.get(entry.call);
    this.#assert("I3", call?.type === type, "no call is waiting for this result");
    this.#assert("I1", "result" in entry !== "error" in entry, "it has no single outcome");
    this.open.delete(entry.call);
    return call as Of<Type>;
  }

  #requireModelCall(call: string): OpenModelCall {
    const modelCall = this.modelCalls.get(call);
    this.#assert("I1", modelCall, "no model call is waiting for it");
    return modelCall;
  }

  #requireOpen<Type extends OpenCall["type"]>(id: string, type: Type): Of<Type> {
    const call = this.open.get(id);
    this.#assert("I1", call?.type === type, "no such call is open");
    return call as Of<Type>;
  }
}

/** A model that has asked a sub-agent is shown its reply, or if it gave none, its chart's output. */
function answerIn(outcome: Outcome): Outcome {
  if ("error" in outcome) return outcome;
  const { text, output = "" } = outcome.result as { text: string; output?: Json };
  return { result: text || output };
}
