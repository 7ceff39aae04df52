import { originOf } from "../../protocol/call-id.ts";
import type { Failure } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Outline } from "../chart/outline.ts";
import { Patcher } from "../chart/patch.ts";
import type { PersistedRootChart } from "../chart/persisted-chart.ts";
import { StreamState } from "../stream/stream-state.ts";
import { type Entry, sessionStream } from "../stream/transcript.ts";
import { SessionCalls } from "./calls.ts";
import {
  addUsage,
  type ModelReply,
  noUsage,
  type ParentEntry,
  type Prompt,
  type SessionEntry,
  textOf,
  type UndoBegin,
  type UndoEnd,
  type Usage,
} from "./entries.ts";

export interface Turn {
  /** The id of the call that brought its prompt or its event. */
  request: string;
  ended: boolean;
  /** Its chart has been sent `cancel`. */
  cancelled?: true;
  error?: Failure;
  /** Of the last reply. One that was quiet counts only if all of them were. */
  text: string;
  spoken?: true;
  finish?: ModelReply["finish"];
  /** Of the chart, if it reached a final state. */
  output?: Json;
  usage: Usage;
  /** Replies from the model, not counting summaries. */
  rounds: number;
}

type Undo = Entry<UndoBegin> & { end?: UndoEnd };

export const turnCancelled: Failure = { code: "cancelled", message: "The turn was cancelled." };

/** A session as its transcript describes it. */
export class SessionState extends StreamState {
  readonly calls = new SessionCalls((...check) => this.assert(...check));
  outline: Outline | undefined;
  /** For each request that has been taken, the turn that it began or was about. */
  readonly turns = new Map<string, Turn>();
  lastTurn: Turn | undefined;
  turnCount = 0;
  /** The prompts that wait for their turn, by request, oldest first. */
  readonly queue = new Map<string, Prompt & { seq: number }>();
  /** For each cancel that ended no turn, by request, whether it found anything else to cancel. */
  readonly cancels = new Map<string, boolean>();
  firstPrompt: string | undefined;
  prompts = 0;
  /** Its sub-agents' included. */
  usage = noUsage();
  parent: ParentEntry | undefined;
  /** The sessions of all the sub-agents that it has started. */
  readonly subAgentSessions: string[] = [];
  /** The MCP client whose calls it records, if it is such a session. */
  client: string | undefined;
  forkedFrom: string | undefined;
  /** The last undo. It is unfinished until it has its `end`. */
  undo: Undo | undefined;
  /** Every undo, by request. */
  readonly undos = new Map<string, Undo>();
  /** Cold switches since the statechart last moved. */
  coldSwitches = 0;
  /** Why the session must not go on until someone asks. */
  held: { reason: string; misfit?: true } | undefined;
  /** The requests that have lifted a hold. */
  readonly resumeRequests = new Set<string>();
  /** It is a copy, whose original may have acted since, so nothing wakes it by itself. */
  dormant = false;
  updatedAt = 0;
  #forkedAt = 0;
  #chart: PersistedRootChart | null = null;
  readonly #patcher = new Patcher();

  constructor(name: string) {
    super(sessionStream(name));
  }

  /** The record of its statechart, frozen. */
  get chart(): PersistedRootChart | null {
    this.#patcher.freeze();
    return this.#chart;
  }

  get openTurn(): Turn | undefined {
    return this.lastTurn?.ended ? undefined : this.lastTurn;
  }

  get #isUndoing(): boolean {
    return this.undo !== undefined && !this.undo.end;
  }

  /** For a sub-agent: the turn that its parent asked for, once it has begun. */
  get delegatedTurn(): Turn | undefined {
    return this.parent && this.turns.get(this.parent.call);
  }

  /** Every call up to this position has its result recorded. */
  get settledUpTo(): number {
    const [oldest] = this.calls.open.values();
    return oldest ? oldest.seq - 1 : this.position;
  }

  /** Whether the call was made under another name, by the session that this one is a copy of. */
  isCallOfOriginal(call: string): boolean {
    return !this.ids.includes(originOf(call).caller);
  }

  /** Whether the call is not this session's to finish or stop, but that of the one it forked. */
  isCallOfForkedSession(call: string): boolean {
    return originOf(call).seq < this.#forkedAt;
  }

  protected reduce(raw: Entry): void {
    const entry = raw as SessionEntry;
    this.updatedAt = entry.at;
    this.#followTurns(entry);
    this.#followCalls(entry);
    this.#followHolds(entry);
  }

  #followTurns(entry: SessionEntry): void {
    switch (entry.type) {
      case "parent":
        this.parent = entry;
        break;
      case "client":
        this.client = entry.name;
        break;
      case "prompt.queued":
      case "prompt":
        this.assert("I1", typeof entry.text === "string", "the prompt has no text");
        this.assert("I2", !this.turns.has(entry.request), "the prompt was already taken");
        this.firstPrompt ??= entry.text.slice(0, 1000);
        this.queue.set(entry.request, entry);
        if (entry.type === "prompt.queued") break;
        this.queue.delete(entry.request);
        this.#begin(entry.request);
        this.prompts += 1;
        this.calls.projection.add({ role: "user", text: entry.text });
        break;
      case "prompt.dropped":
        this.assert("I1", this.queue.delete(entry.request), "no such prompt is queued");
        this.turns.set(entry.request, { ...newTurn(entry.request), ...entry, ended: true });
        break;
      case "cancel.seen":
        this.cancels.set(entry.request, entry.found);
        for (const request of entry.withdrew ?? [])
          this.turns.set(request, { ...newTurn(request), ended: true, error: turnCancelled });
        break;
      case "event":
      case "timer":
        this.assert("I2", !this.turns.has(entry.request), "the event was already taken");
        this.turns.set(entry.request, this.openTurn ?? this.#begin(entry.request));
        break;
      case "cancel":
      case "approval.decision":
        this.turns.set(entry.request, this.#turn());
        if (entry.type === "cancel") this.#turn().cancelled = true;
        break;
      case "step":
        this.#chart = this.#patcher.apply(this.#chart, entry.patch) as PersistedRootChart | null;
        this.outline = entry.outline ?? this.outline;
        this.coldSwitches = 0;
        break;
      case "reply": {
        const parts = [{ type: "text" as const, text: entry.text }];
        Object.assign(this.#turn(), { text: entry.text, spoken: true, finish: undefined });
        this.calls.projection.add({ role: "assistant", parts, origin: "chart" });
        break;
      }
      case "turn.end": {
        this.assert("I3", this.calls.open.size === 0, "the turn ended with a call unanswered");
        this.calls.assertProjection(entry.digest);
        // Reading `chart` at every turn's end would make a replay copy its context each time.
        const hasOutput = this.#chart?.snapshot.output !== undefined;
        const output = hasOutput ? this.chart?.snapshot.output : undefined;
        Object.assign(this.#turn(), { ended: true, error: entry.error, output });
        break;
      }
      case "undo.begin":
        this.assert("I1", !this.openTurn && !this.#isUndoing, "it is inside a turn or an undo");
        this.undo = { ...entry };
        this.undos.set(entry.request, this.undo);
        break;
      case "undo.end":
        this.assert("I1", this.undo && this.#isUndoing, "no undo has begun");
        this.undo.end = entry;
        if (entry.notice) this.calls.projection.add({ role: "notice", text: entry.notice });
        break;
    }
  }

  #followCalls(entry: SessionEntry): void {
    switch (entry.type) {
      case "model.request":
      case "tool.call":
      case "actor.call":
      case "agent.call":
        this.#turn();
        this.calls.begin(entry, this.id);
        if (entry.type === "agent.call") this.subAgentSessions.push(entry.session);
        return;
      case "model.reply":
        this.#takeReply(entry);
        break;
      case "model.error":
      case "agent.result":
      case "agent.stopped":
        if (entry.usage) this.#spend(entry.usage);
        break;
    }
    this.calls.apply(entry);
  }

  #followHolds(entry: SessionEntry): void {
    switch (entry.type) {
      case "resumed":
        this.coldSwitches = entry.request ? 0 : this.coldSwitches + 1;
        if (entry.request) this.resumeRequests.add(entry.request);
        this.held = undefined;
        this.dormant = false;
        break;
      case "held":
        this.held = { reason: entry.reason, misfit: entry.misfit };
        break;
      case "step":
        if (this.held?.misfit) this.held = undefined;
        break;
      case "prompt":
      case "event":
        this.dormant = false;
        break;
      case "turn.end":
        if (!this.held?.misfit) this.held = undefined;
        break;
      case "imported":
        this.dormant = true;
        if (this.openTurn)
          this.held = { reason: "it was imported, and its mirror may have lagged" };
        break;
      case "forked":
        this.#fork(entry);
        break;
    }
  }

  /** What the original has yet to do stays the original's. */
  #fork({ seq, from }: { seq: number; from: string }): void {
    this.#forkedAt = seq;
    Object.assign(this, { forkedFrom: from, dormant: true, usage: noUsage(), coldSwitches: 0 });
    Object.assign(this, { undo: undefined, held: undefined });
    // A sub-agent's fork runs the same chart, but for nobody.
    this.parent &&= { ...this.parent, session: "", call: "", tokens: undefined };
    this.subAgentSessions.length = 0;
    this.queue.clear();
    this.calls.abandonedSubAgents.clear();
  }

  #begin(request: string): Turn {
    this.assert("I1", !this.openTurn && !this.#isUndoing, "a turn began inside a turn or an undo");
    this.lastTurn = newTurn(request);
    this.turns.set(request, this.lastTurn);
    this.turnCount += 1;
    return this.lastTurn;
  }

  #turn(): Turn {
    const turn = this.openTurn;
    this.assert("I1", turn, "it is outside any turn");
    return turn;
  }

  #takeReply({
    call,
    parts,
    finish,
    usage,
    quiet,
  }: ModelReply & { call: string; quiet?: true }): void {
    const turn = this.#turn();
    const request = this.calls.open.get(call);
    this.#spend(usage);
    if (request && "summarise" in request && request.summarise) return;
    turn.rounds += 1;
    if (quiet && turn.spoken) return;
    Object.assign(turn, { text: textOf(parts), finish, spoken: quiet ? undefined : true });
  }

  #spend(usage: Usage): void {
    this.usage = addUsage(this.usage, usage);
    if (this.lastTurn) this.lastTurn.usage = addUsage(this.lastTurn.usage, usage);
  }
}

function newTurn(request: string): Turn {
  return { request, ended: false, text: "", usage: noUsage(), rounds: 0 };
}
