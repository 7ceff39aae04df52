import { messageOf } from "../../../protocol/errors.ts";
import type { Outline } from "../../../store/chart/outline.ts";
import type { SessionEntry, Usage } from "../../../store/session/entries.ts";
import { emptySession } from "../../../store/session/load.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { type Entry, sessionStream } from "../../../store/stream/transcript.ts";
import { type SessionStatus, statusOf } from "../../client/session-status.ts";
import { Conversation } from "./conversation.ts";
import { PatchedValue } from "./patched-value.ts";
import { StreamIndex, type Timed } from "./stream-index.ts";

/** How a session stood after one commit. */
type Commit = Timed &
  Omit<SessionStatus, "pending"> & {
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
  readonly conversation = new Conversation();
  readonly chart = new PatchedValue();
  readonly commits: Commit[] = [];
  /** The times of the session's cold switches. */
  readonly switches: Timed[] = [];
  /** The first breach of an invariant. The entries after it are still shown. */
  breach: string | undefined;
  #commit: { time: number; label?: string } | undefined;

  constructor(id: string) {
    super(sessionStream(id));
    this.id = id;
    this.state = emptySession(id);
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
    const { usage, outline, dormant } = this.state;
    const { pending = [], ...status }: SessionStatus = this.breach
      ? { state: "damaged" }
      : statusOf(this.state);
    const { label } = this.#commit;
    this.commits.push({
      time,
      seq: entry.seq,
      ...status,
      usage,
      outline,
      dormant,
      withheld: pending.length,
    });
    if (label || entry.type === "step")
      this.events.push({ time, label: `${this.id}: ${label ?? "took a step"}` });
    this.#commit = undefined;
  }
}
