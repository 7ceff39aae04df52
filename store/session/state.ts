// What a session's entries add up to: its turns, its queue, its calls and its chart. `loadSession` builds
// this state by replay, and the harness keeps it current as it commits. `phaseOf` says what it means.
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
  /** The id of the call that brought the turn's prompt or event. */
  request: string;
  ended: boolean;
  /** The chart has been sent `cancel`. */
  cancelled?: true;
  error?: Failure;
  /** The text of the last reply. A `quiet` reply counts only if the turn has had no other kind. */
  text: string;
  /** The turn has had a reply that was not `quiet`. */
  spoken?: true;
  finish?: ModelReply["finish"];
  /** The chart's output, if it reached a final state. */
  output?: Json;
  usage: Usage;
  /** The number of replies from the model, not counting summaries. */
  rounds: number;
}

type Undo = Entry<UndoBegin> & { end?: UndoEnd };

export const turnCancelled: Failure = { code: "cancelled", message: "The turn was cancelled." };

export class SessionState extends StreamState {
  readonly calls = new SessionCalls((...check) => this.assert(...check));
  outline: Outline | undefined;
  /** The turn that each recorded request began or acted on. A retried request is found here. */
  readonly turns = new Map<string, Turn>();
  lastTurn: Turn | undefined;
  turnCount = 0;
  /** The prompts that wait for the open turn to end, by request, oldest first. */
  readonly queue = new Map<string, Prompt & { seq: number }>();
  /** For each cancel that ended no turn, by request, whether it found anything else to cancel. */
  readonly cancels = new Map<string, boolean>();
  firstPrompt: string | undefined;
  prompts = 0;
  /** The tokens that the session and its sub-agents have used. */
  usage = noUsage();
  parent: ParentEntry | undefined;
  /** The sessions of all the sub-agents that this one has started. */
  readonly subAgentSessions: string[] = [];
  /** The name of the MCP client, if the session records a client's calls and has no agent. */
  client: string | undefined;
  forkedFrom: string | undefined;
  /** The last undo. It is unfinished until it has its `end`. */
  undo: Undo | undefined;
  /** Every undo, by request. */
  readonly undos = new Map<string, Undo>();
  /** How many times a new process has resumed the turn since the chart last moved. */
  coldSwitches = 0;
  /** Why the session is on hold. `misfit` means that its chart could not be migrated. */
  held: { reason: string; misfit?: true } | undefined;
  /** The requests that have lifted a hold. */
  readonly resumeRequests = new Set<string>();
  /** The session is a fork or an import that nobody has yet prompted or resumed. */
  dormant = false;
  createdAt = 0;
  updatedAt = 0;
  #forkedAt = 0;
  #chart: PersistedRootChart | null = null;
  readonly #patcher = new Patcher();

  constructor(name: string) {
    super(sessionStream(name));
  }

  /** The persisted statechart. It is frozen, so a change must be made on a copy. */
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

  /** The turn that a sub-agent's parent asked for, once that turn has begun. */
  get delegatedTurn(): Turn | undefined {
    return this.parent && this.turns.get(this.parent.call);
  }

  /** The position before the oldest open call. Providers may release the results up to it. */
  get resultsRecordedUpTo(): number {
    const [oldest] = this.calls.open.values();
    return oldest ? oldest.seq - 1 : this.position;
  }

  /** Whether the call was made by the original of this session, which is a fork or a renamed import. */
  isCallOfOriginal(call: string): boolean {
    return !this.ids.includes(originOf(call).caller);
  }

  /** Whether the call was made before this session was forked. Only the original may finish or stop it. */
  isCallBeforeFork(call: string): boolean {
    return originOf(call).seq < this.#forkedAt;
  }

  protected reduce(raw: Entry): void {
    const entry = raw as SessionEntry;
    this.updatedAt = entry.at;
    if (entry.type === "stream" || entry.type === "forked") this.createdAt = entry.at;
    this.#reduceTurns(entry);
    this.#reduceCalls(entry);
    this.#reduceHolds(entry);
  }

  #reduceTurns(entry: SessionEntry): void {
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
        this.#beginTurn(entry.request);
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
        this.turns.set(entry.request, this.openTurn ?? this.#beginTurn(entry.request));
        break;
      case "cancel":
      case "approval.decision":
        this.turns.set(entry.request, this.#requireTurn());
        if (entry.type === "cancel") this.#requireTurn().cancelled = true;
        break;
      case "step":
        this.#chart = this.#patcher.apply(this.#chart, entry.patch) as PersistedRootChart | null;
        this.outline = entry.outline ?? this.outline;
        this.coldSwitches = 0;
        break;
      case "reply": {
        const parts = [{ type: "text" as const, text: entry.text }];
        Object.assign(this.#requireTurn(), { text: entry.text, spoken: true, finish: undefined });
        this.calls.projection.add({ role: "assistant", parts, origin: "chart" });
        break;
      }
      case "turn.end": {
        this.assert("I3", this.calls.open.size === 0, "the turn ended with a call unanswered");
        this.calls.assertProjection(entry.digest);
        // Reading `chart` at every turn's end would make a replay copy its context each time.
        const hasOutput = this.#chart?.snapshot.output !== undefined;
        const output = hasOutput ? this.chart?.snapshot.output : undefined;
        Object.assign(this.#requireTurn(), { ended: true, error: entry.error, output });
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

  #reduceCalls(entry: SessionEntry): void {
    switch (entry.type) {
      case "model.request":
      case "tool.call":
      case "actor.call":
      case "agent.call":
        this.#requireTurn();
        this.calls.begin(entry, this.id);
        if (entry.type === "agent.call") this.subAgentSessions.push(entry.session);
        return;
      case "model.reply":
        this.#addReply(entry);
        break;
      case "model.error":
      case "agent.result":
      case "agent.stopped":
        if (entry.usage) this.#addUsage(entry.usage);
        break;
    }
    this.calls.apply(entry);
  }

  #reduceHolds(entry: SessionEntry): void {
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

  /** A fork keeps the history, but leaves all unfinished work to its original. */
  #fork({ seq, from }: { seq: number; from: string }): void {
    this.#forkedAt = seq;
    Object.assign(this, { forkedFrom: from, dormant: true, usage: noUsage(), coldSwitches: 0 });
    Object.assign(this, { undo: undefined, held: undefined });
    // A sub-agent's fork runs the same chart, but has no parent to answer.
    this.parent &&= { ...this.parent, session: "", call: "", tokens: undefined };
    this.subAgentSessions.length = 0;
    this.queue.clear();
    this.calls.abandonedSubAgents.clear();
  }

  #beginTurn(request: string): Turn {
    this.assert("I1", !this.openTurn && !this.#isUndoing, "a turn began inside a turn or an undo");
    this.lastTurn = newTurn(request);
    this.turns.set(request, this.lastTurn);
    this.turnCount += 1;
    return this.lastTurn;
  }

  #requireTurn(): Turn {
    const turn = this.openTurn;
    this.assert("I1", turn, "it is outside any turn");
    return turn;
  }

  #addReply({
    call,
    parts,
    finish,
    usage,
    quiet,
  }: ModelReply & { call: string; quiet?: true }): void {
    const turn = this.#requireTurn();
    const request = this.calls.open.get(call);
    this.#addUsage(usage);
    if (request && "summarise" in request && request.summarise) return;
    turn.rounds += 1;
    if (quiet && turn.spoken) return;
    Object.assign(turn, { text: textOf(parts), finish, spoken: quiet ? undefined : true });
  }

  #addUsage(usage: Usage): void {
    this.usage = addUsage(this.usage, usage);
    if (this.lastTurn) this.lastTurn.usage = addUsage(this.lastTurn.usage, usage);
  }
}

function newTurn(request: string): Turn {
  return { request, ended: false, text: "", usage: noUsage(), rounds: 0 };
}
