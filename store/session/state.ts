// What a session's entries add up to: its turns, its queue, its calls and its chart. `loadSession` builds
// this state from a checkpoint and a replay, and the harness keeps it current as it commits. `phaseOf`
// says what it means. A change to its fields, or to its parts', must raise `checkpointVersion`.

import { originOf } from "../../protocol/call-id.ts";
import type { CallIdentity } from "../../protocol/messages.ts";
import type { Outline } from "../chart/outline.ts";
import { type Patch, Patcher } from "../chart/patch.ts";
import { dueTimeOf, type PersistedRootChart } from "../chart/persisted-chart.ts";
import { StreamState } from "../stream/stream-state.ts";
import { type Entry, sessionStream } from "../stream/transcript.ts";
import { type SavedCalls, SessionCalls } from "./calls/calls.ts";
import { type FileLocation, infoOfFile } from "./conversation/files.ts";
import type { SizedMessage } from "./conversation/projection.ts";
import type { ParentEntry, Prompt, SessionEntry } from "./entries.ts";
import { type Hold, holdAfter } from "./hold.ts";
import { type Profile, profileIn } from "./profile.ts";
import {
  newUndo,
  RecentRequests,
  type RecordedRequest,
  requestsSettledBy,
  type Undo,
} from "./requests/recent.ts";
import { applyToTurn, newTurn, type Turn, usageIn } from "./requests/turn.ts";
import { addUsage, noUsage } from "./usage.ts";

/** A rewind can go back over this many prompts, and tools can list this many files. */
export const maxRewoundTurns = 100;
const maxListedFiles = 1000;

type QueuedPrompt = Prompt & { seq: number };

/** A state as a checkpoint holds it. `fields` has every public field that is not listed here. */
export interface SavedState {
  fields: object;
  calls: SavedCalls;
  chart: PersistedRootChart | null;
  queue: [string, QueuedPrompt][];
  lastRequestAt: number;
}

export class SessionState extends StreamState {
  readonly calls = new SessionCalls((...check) => this.assert(...check));
  outline: Outline | undefined;
  readonly requests: RecentRequests;
  lastTurn: Turn | undefined;
  /** The turn that a sub-agent's parent asked for, once that turn has begun. */
  delegatedTurn: Turn | undefined;
  turnCount = 0;
  /** The prompts that wait for the open turn to end, by request, oldest first. */
  readonly queue = new Map<string, QueuedPrompt>();
  firstPrompt: string | undefined;
  prompts = 0;
  /** The positions of the latest prompts that began turns, without those that were rewound. */
  promptsAt: number[] = [];
  /** The latest files of the conversation. */
  files: FileLocation[] = [];
  /** The tokens that the session and its sub-agents have used. */
  usage = noUsage();
  parent: ParentEntry | undefined;
  profile: Profile = {};
  /** The one of the config's `agents` that is active, if there are any. */
  agent: string | undefined;
  /** The name of the MCP client, if the session records a client's calls and has no agent. */
  client: string | undefined;
  forkedFrom: string | undefined;
  /** The position of the last `forked` entry, or 0. */
  forkedAt = 0;
  /** The last undo. It is unfinished until it has its `end`. */
  undo: Undo | undefined;
  /** How many times a new process has resumed the turn since the chart last moved. */
  coldSwitches = 0;
  held: Hold | undefined;
  /** The session is a fork or an import that nobody has yet prompted or resumed. */
  dormant = false;
  createdAt = 0;
  /** The time of the last entry. `activeAt` is the same, but a restore from a backup does not count. */
  updatedAt = 0;
  activeAt = 0;
  /** The position of the last restore from a backup or a repair, or 0. */
  restoredAt = 0;
  #chart: PersistedRootChart | null = null;
  readonly #patcher: Patcher | undefined;

  /** A state that does not follow the chart has none, and needs no patch in a `step` entry. */
  constructor(name: string, requestsInMemory = Infinity, followsChart = true) {
    super(sessionStream(name));
    this.#patcher = followsChart ? new Patcher() : undefined;
    this.requests = new RecentRequests(requestsInMemory);
  }

  /** The persisted statechart. It is frozen, so a change must be made on a copy. */
  get chart(): PersistedRootChart | null {
    this.#patcher?.freeze();
    return this.#chart;
  }

  get openTurn(): Turn | undefined {
    return this.lastTurn?.ended ? undefined : this.lastTurn;
  }

  /** When the chart's next timer, or the deadline of an approval, is due. */
  get dueAt(): number | undefined {
    return earlierOf(dueTimeOf(this.chart), this.calls.gates.nextExpiry);
  }

  /** Whom the session's calls are made for. */
  get identity(): CallIdentity {
    const { owner, metadata } = this.profile;
    return { owner, agent: this.agent, metadata };
  }

  get isUndoing(): boolean {
    return this.undo !== undefined && !this.undo.end;
  }

  get lastEntry(): Pick<Entry, "seq" | "at" | "epoch"> {
    return { seq: this.position, at: this.updatedAt, epoch: this.epoch };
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
    return originOf(call).seq < this.forkedAt;
  }

  /** Returns the turn that a request began or acted on. An old request needs `recallRequest` first. */
  turnOf(request: string): Turn | undefined {
    const began = [this.lastTurn, this.delegatedTurn].find((turn) => turn?.request === request);
    return began ?? this.requests.get(request)?.turn;
  }

  /** Returns the state for a checkpoint. The result shares objects with it, so encode it at once. */
  save(): SavedState {
    const { stream: _, calls, queue, requests, ...fields } = this;
    const { chart } = this;
    return {
      fields,
      calls: calls.save(),
      chart,
      queue: [...queue],
      lastRequestAt: requests.lastAt,
    };
  }

  /** Makes an empty state the one that was saved. Without `parseMessages`, it has no messages. */
  restore(saved: SavedState, parseMessages?: () => SizedMessage[]): void {
    const { fields, calls, chart, queue, lastRequestAt } = saved;
    Object.assign(this, fields, { queue: new Map(queue) });
    if (this.delegatedTurn?.seq === this.lastTurn?.seq) this.delegatedTurn = this.lastTurn;
    Object.assign(this.requests, { lastAt: lastRequestAt, evictedUpTo: lastRequestAt });
    this.calls.restore(calls, parseMessages);
    this.#patchChart([["=", [], chart]]);
  }

  protected reduce(raw: Entry): void {
    const entry = raw as SessionEntry;
    this.updatedAt = entry.at;
    if (entry.type !== "imported" || !entry.restored) this.activeAt = entry.at;
    if (entry.type === "stream" || entry.type === "forked") this.createdAt = entry.at;
    this.#reduceTurns(entry);
    this.#reduceResults(entry);
    this.#reduceCalls(entry);
    this.#reduceHolds(entry);
  }

  #reduceTurns(entry: SessionEntry): void {
    switch (entry.type) {
      case "parent":
        this.parent = entry;
        break;
      case "profile":
        this.assert("I1", entry.seq === (this.parent ? 3 : 2), "a profile must begin its session");
        [this.profile, this.agent] = [profileIn(entry), entry.agent];
        break;
      case "client":
        this.client = entry.name;
        break;
      case "prompt.queued":
      case "prompt":
        this.assert("I1", typeof entry.text === "string", "the prompt has no text");
        this.assert("I2", !this.turnOf(entry.request), "the prompt was already taken");
        this.firstPrompt ??= entry.text.slice(0, 1000);
        this.queue.set(entry.request, entry);
        if (entry.type === "prompt.queued") break;
        this.queue.delete(entry.request);
        this.#addRequest(entry.request, {
          seq: entry.seq,
          digest: entry.digest,
          turn: this.#beginTurn(entry),
        });
        this.prompts += 1;
        if (entry.decided) this.calls.approvedCalls = entry.decided;
        else this.promptsAt = [...this.promptsAt.slice(1 - maxRewoundTurns), entry.seq];
        this.#addToConversation(entry);
        break;
      case "prompt.steered":
        this.assert("I2", this.queue.delete(entry.request), "no such prompt is queued");
        this.#addRequest(entry.request, {
          seq: entry.seq,
          digest: entry.digest,
          turn: this.#requireTurn(),
        });
        this.#addToConversation(entry);
        break;
      case "handoff":
        this.agent = entry.to;
        this.profile = { agent: entry.to, ...this.profile };
        break;
      case "rewind":
        this.assert("I1", this.isUndoing, "it is outside any undo");
        this.promptsAt = this.promptsAt.filter((seq) => seq <= entry.to);
        this.files = this.files.filter(({ seq }) => seq <= entry.to);
        break;
      case "prompt.dropped":
        this.#drop(entry.request);
        break;
      case "event":
      case "timer":
        this.assert("I2", !this.turnOf(entry.request), "the event was already taken");
        this.#addRequest(entry.request, {
          seq: entry.seq,
          digest: entry.digest,
          turn: this.openTurn ?? this.#beginTurn(entry),
        });
        break;
      case "cancel":
      case "outcome.settled":
      case "approval.decision":
        if (entry.type !== "approval.decision" || !this.calls.gates.deferred.get(entry.call))
          this.#addRequest(entry.request, { seq: entry.seq, turn: this.#requireTurn() });
        break;
      case "step":
        this.#patchChart(entry.patch);
        this.outline = entry.outline ?? this.outline;
        this.coldSwitches = 0;
        break;
      case "reply": {
        const parts = [{ type: "text" as const, text: entry.text }];
        this.#requireTurn();
        this.calls.projection.add({ role: "assistant", parts, origin: "chart" });
        break;
      }
      case "model.reply":
        this.#requireTurn();
        break;
      case "turn.end":
        this.assert("I3", this.calls.open.size === 0, "the turn ended with a call unanswered");
        this.calls.assertProjection(entry.digest);
        this.#requireTurn();
        break;
      case "undo.begin":
        this.assert("I1", !this.openTurn && !this.isUndoing, "it is inside a turn or an undo");
        this.undo = newUndo(entry);
        this.#addRequest(entry.request, { seq: entry.seq, digest: entry.digest, undo: this.undo });
        break;
      case "undo.end":
        this.assert("I1", this.undo && this.isUndoing, "no undo has begun");
        this.undo.end = entry;
        if (entry.notice) this.calls.projection.add({ role: "notice", text: entry.notice });
        break;
    }
  }

  /** Adds an entry to what its request, its turn and the session have come to. */
  #reduceResults(entry: SessionEntry): void {
    for (const [request, recorded] of requestsSettledBy(entry)) this.#addRequest(request, recorded);
    const usage = usageIn(entry);
    if (usage) this.usage = addUsage(this.usage, usage);
    if (!this.lastTurn) return;
    applyToTurn(this.lastTurn, entry, (call) => {
      const request = this.calls.open.get(call);
      return request?.type === "model.request" && request.summarise !== undefined;
    });
    // In format 1 the output is only in the chart. Reading `chart` at every turn's end would make a
    // replay copy its context each time.
    if (entry.type === "turn.end" && this.#chart?.snapshot.output !== undefined)
      this.lastTurn.output = this.chart?.snapshot.output;
  }

  #reduceCalls(entry: SessionEntry): void {
    switch (entry.type) {
      case "model.request":
      case "tool.call":
      case "actor.call":
      case "agent.call":
      case "undo.call":
        this.#requireTurn();
        this.calls.begin(entry, this.id);
        break;
      default:
        this.calls.apply(entry);
    }
  }

  #reduceHolds(entry: SessionEntry): void {
    this.held = holdAfter(this, entry);
    switch (entry.type) {
      case "resumed":
        this.coldSwitches = entry.request ? 0 : this.coldSwitches + (entry.shared ? 0 : 1);
        this.dormant = false;
        break;
      case "prompt":
      case "event":
        this.dormant = false;
        break;
      case "imported":
        if (entry.restored) this.restoredAt = entry.seq;
        else this.#becomeCopy();
        break;
      case "forked":
        this.#fork(entry);
        break;
    }
  }

  /** A decision is not lost with its prompt. An approval can be given again, and a denial is still told. */
  #drop(request: string): void {
    const prompt = this.queue.get(request);
    this.assert("I1", prompt, "no such prompt is queued");
    this.queue.delete(request);
    if (prompt.decided?.length === 0)
      this.calls.projection.add({ role: "notice", text: prompt.text });
    this.calls.gates.reopen(prompt.decided ?? []);
  }

  #addToConversation({ text, files, seq }: QueuedPrompt): void {
    this.calls.projection.add({ role: "user", text, ...(files && { files }) });
    const added = files?.map((file) => ({ ...infoOfFile(file), seq }));
    if (added) this.files = [...this.files, ...added].slice(-maxListedFiles);
  }

  /** An approved call is made under a new id, so a copy must not make one that its original may have made. */
  #becomeCopy(): void {
    this.dormant = true;
    this.calls.gates.deferred.clear();
    this.calls.approvedCalls = [];
    for (const [request, { decided }] of this.queue) if (decided) this.queue.delete(request);
  }

  #patchChart(patch: Patch[]): void {
    this.#chart = (this.#patcher?.apply(this.#chart, patch) ?? null) as PersistedRootChart | null;
  }

  /** A fork keeps the history, but leaves all unfinished work to its original. */
  #fork({ seq, from }: { seq: number; from: string }): void {
    this.forkedAt = seq;
    Object.assign(this, { forkedFrom: from, usage: noUsage(), coldSwitches: 0 });
    Object.assign(this, { undo: undefined, delegatedTurn: undefined });
    // A sub-agent's fork runs the same chart, but has no parent to answer.
    this.parent &&= { ...this.parent, session: "", call: "", tokens: undefined };
    this.queue.clear();
    this.#becomeCopy();
    this.calls.abandonedSubAgents.clear();
    this.calls.messages = {};
  }

  #addRequest(request: string, recorded: RecordedRequest): void {
    this.requests.add(request, recorded);
    if (request === this.parent?.call) this.delegatedTurn = recorded.turn;
  }

  #beginTurn({ request, seq }: { request: string; seq: number }): Turn {
    this.assert("I1", !this.openTurn && !this.isUndoing, "a turn began inside a turn or an undo");
    this.lastTurn = newTurn(request, seq);
    this.turnCount += 1;
    return this.lastTurn;
  }

  #requireTurn(): Turn {
    const turn = this.openTurn;
    this.assert("I1", turn, "it is outside any turn");
    return turn;
  }
}

export function earlierOf(a: number | undefined, b: number | undefined): number | undefined {
  return a === undefined || b === undefined ? (a ?? b) : Math.min(a, b);
}
