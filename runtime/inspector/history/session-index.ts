import { messageOf } from "../../../protocol/errors.ts";
import type { Outline } from "../../../store/chart/outline.ts";
import type { Awaited, SessionStatus } from "../../../store/index/summary.ts";
import type { SessionEntry, UndoItem } from "../../../store/session/entries.ts";
import { emptySession } from "../../../store/session/load.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { awaitedBy, statusOf } from "../../../store/session/summary.ts";
import type { Usage } from "../../../store/session/usage.ts";
import { type Entry, sessionStream } from "../../../store/stream/transcript.ts";
import { type ExplainedStep, StepExplainer } from "../../render/macrosteps.ts";
import { Conversation } from "./conversation.ts";
import { PatchedValue } from "./patched-value.ts";
import type { TimedCall } from "./plugin-index.ts";
import { dropOldest, StreamIndex, type Timed } from "./stream-index.ts";

/** How a session stood after one commit. */
type Commit = Timed &
  SessionStatus & {
    seq: number;
    usage: Usage;
    awaits: Awaited | undefined;
    dormant: boolean;
    agent: string | undefined;
    outline: Outline | undefined;
  };

const maxSteps = 50_000;

/** A session, checked against the invariants as it is read. */
export class SessionIndex extends StreamIndex {
  readonly id: string;
  readonly state: SessionState;
  /** False if the index began from a checkpoint, and has only what has happened since. */
  readonly isWhole: boolean;
  readonly conversation = new Conversation();
  readonly chart = new PatchedValue();
  readonly commits: Commit[] = [];
  /** The times of the session's cold switches. */
  readonly switches: Timed[] = [];
  /** The steps of the session's chart, if that is the user's own. */
  readonly steps: (ExplainedStep & Timed)[] = [];
  /** The calls that its undos have taken back, among which are its sub-agents'. */
  readonly undone: (UndoItem & Timed)[] = [];
  /** When the session was forked. The entries before then tell what its original did. */
  forkedAt = -Infinity;
  readonly #explainer = new StepExplainer();
  /** The first breach of an invariant. The entries after it are still shown. */
  breach: string | undefined;
  #commit: { time: number; label?: string } | undefined;

  /** With `from`, the index begins at that state. */
  constructor(id: string, from?: SessionState) {
    super(sessionStream(id));
    this.id = id;
    this.state = from ?? emptySession(id);
    this.isWhole = from === undefined;
    if (!from) return;
    this.skipTo(from.lastEntry);
    if (from.forkedFrom) this.forkedAt = from.createdAt;
    const time = this.nextTime(from.updatedAt);
    this.chart.add(time, [["=", [], from.chart]]);
    this.#addCommit(time);
  }

  protected apply(raw: Entry): void {
    const entry = raw as SessionEntry;
    this.#commit ??= { time: this.nextTime(entry.at) };
    const { time } = this.#commit;
    const before = this.state.chart;
    try {
      if (!this.breach) this.state.apply(entry);
    } catch (error) {
      this.breach = messageOf(error);
    }
    try {
      const label = this.conversation.apply(entry, time, this.state.agent);
      this.#commit.label ??= label;
      const step = !this.breach && this.#explainer.read(entry, before, this.state.chart);
      if (step) this.steps.push({ ...step, time });
      dropOldest(this.steps, maxSteps);
    } catch (error) {
      this.breach ??= `Entry ${entry.seq} breaks I1: it is malformed (${messageOf(error)}).`;
    }
    if (entry.type === "step" && !this.breach) this.chart.add(time, entry.patch);
    if (entry.type === "resumed") this.switches.push({ time });
    if ("report" in entry)
      for (const item of entry.report?.undone ?? []) this.undone.push({ ...item, time });
    if (entry.type === "forked") this.#beginFork(time);
    if (entry.more) return;
    this.#addCommit(time);
    const { label } = this.#commit;
    if (label || entry.type === "step")
      this.events.push({ time, label: `${this.id}: ${label ?? "took a step"}` });
    this.#commit = undefined;
  }

  /** The calls that this session has made itself, and not inherited. */
  get ownCalls(): TimedCall[] {
    return this.conversation.calls.filter(({ time }) => time >= this.forkedAt);
  }

  /** Describes each call of a sub-agent's that this session had taken back by `time`. */
  undoneIn(subAgent: string, time: number): string[] {
    const ending = ` in ${JSON.stringify(subAgent)}`;
    const own = this.undone.filter((item) => item.time <= time && item.detail.endsWith(ending));
    return own.map(({ tool, detail }) => `${tool} ${detail.slice(0, -ending.length)}`);
  }

  #beginFork(time: number): void {
    this.forkedAt = time;
    this.events.length = 0;
    this.switches.length = 0;
  }

  #addCommit(time: number): void {
    const { state, position: seq } = this;
    const { usage, outline, dormant, agent } = state;
    const status: SessionStatus = this.breach ? { state: "damaged" } : statusOf(state);
    const awaits = awaitedBy(state, status);
    this.commits.push({ time, seq, ...status, usage, outline, dormant, agent, awaits });
  }
}
