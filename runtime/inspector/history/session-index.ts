import { messageOf } from "../../../protocol/errors.ts";
import type { Outline } from "../../../store/chart/outline.ts";
import type { SessionStatus } from "../../../store/index/summary.ts";
import type { SessionEntry, Usage } from "../../../store/session/entries.ts";
import { emptySession } from "../../../store/session/load.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { statusOf } from "../../../store/session/summary.ts";
import { type Entry, sessionStream } from "../../../store/stream/transcript.ts";
import { pendingIn } from "../../client/approvals.ts";
import { Conversation } from "./conversation.ts";
import { PatchedValue } from "./patched-value.ts";
import { StreamIndex, type Timed } from "./stream-index.ts";

/** How a session stood after one commit. */
type Commit = Timed &
  SessionStatus & {
    seq: number;
    usage: Usage;
    withheld: number;
    dormant: boolean;
    outline: Outline | undefined;
  };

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
    const time = this.nextTime(from.updatedAt);
    this.chart.add(time, [["=", [], from.chart]]);
    this.#addCommit(time);
  }

  protected apply(raw: Entry): void {
    const entry = raw as SessionEntry;
    this.#commit ??= { time: this.nextTime(entry.at) };
    const { time } = this.#commit;
    try {
      if (!this.breach) this.state.apply(entry);
    } catch (error) {
      this.breach = messageOf(error);
    }
    try {
      const label = this.conversation.apply(entry, time);
      this.#commit.label ??= label;
    } catch (error) {
      this.breach ??= `Entry ${entry.seq} breaks I1: it is malformed (${messageOf(error)}).`;
    }
    if (entry.type === "step" && !this.breach) this.chart.add(time, entry.patch);
    if (entry.type === "resumed") this.switches.push({ time });
    if (entry.more) return;
    this.#addCommit(time);
    const { label } = this.#commit;
    if (label || entry.type === "step")
      this.events.push({ time, label: `${this.id}: ${label ?? "took a step"}` });
    this.#commit = undefined;
  }

  #addCommit(time: number): void {
    const { state, position: seq } = this;
    const { usage, outline, dormant } = state;
    const status: SessionStatus = this.breach ? { state: "damaged" } : statusOf(state);
    const withheld = status.state === "waiting" ? pendingIn([state]).length : 0;
    this.commits.push({ time, seq, ...status, usage, outline, dormant, withheld });
  }
}
