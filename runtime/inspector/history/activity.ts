// Collects the turns, model calls and tool calls of the sessions that were active lately, for
// `activityView`. It keeps a few numbers for each, so it can hold far more sessions than `History` does.
import type { SessionSummary } from "../../../store/index/summary.ts";
import type { SessionEntry } from "../../../store/session/entries.ts";
import { listSummaries } from "../../../store/session/listing.ts";
import type { Usage } from "../../../store/session/usage.ts";
import { type Entry, sessionStream, type Transcript } from "../../../store/stream/transcript.ts";
import { StreamIndex, type Timed } from "./stream-index.ts";

/** A turn or a call that ended at `time`. One that was cancelled has not `failed`. */
export type Work = Timed & { ms: number; failed: boolean } & (
    | { kind: "turn" }
    | { kind: "model"; usage?: Usage }
    | { kind: "tool"; name: string }
  );

export type ActivityReading = {
  work: Work[];
  /** How many sessions are yet to be read. */
  unread: number;
  /** If there were too many sessions, only the work since this time is all here. */
  completeSince?: number;
};

type OpenWork = { at: number; name: string; isWithheld?: boolean };

export const maxSessions = 5000;
/** How long one reading may take, since the page's other views wait for it. */
const budgetMs = 400;
/** A reading is kept for this many times as long as it took. */
const keptFactor = 10;

class WorkIndex extends StreamIndex {
  readonly work: Work[] = [];
  readonly #open = new Map<string, OpenWork>();
  #turnBegan: number | undefined;
  #isSubAgent = false;
  /** The call to `ask_NAME` whose sub-agent comes next. It lasts until that has answered. */
  #delegated: OpenWork | undefined;

  protected apply(raw: Entry): void {
    const entry = raw as SessionEntry;
    const { type, at: time } = entry;
    const error = "error" in entry ? entry.error : undefined;
    const failed = !!error && !/^(cancelled|denied)$/.test(error.code);
    // A fork's earlier entries are counted in its original.
    if (type === "forked") {
      this.work.length = 0;
      this.#open.clear();
      this.#turnBegan = undefined;
    }
    if (type === "parent") this.#isSubAgent = true;
    if (type === "prompt" || type === "event" || type === "timer") this.#turnBegan ??= time;
    if (type === "turn.end") {
      if (this.#turnBegan !== undefined && !this.#isSubAgent)
        this.work.push({ kind: "turn", time, ms: time - this.#turnBegan, failed });
      this.#turnBegan = undefined;
    }
    if (!("call" in entry)) return;
    if (type === "tool.call") this.#open.set(entry.call, { at: time, name: entry.name });
    if (type === "model.request" && !entry.approved)
      this.#open.set(entry.call, { at: time, name: "" });
    if (type === "agent.call" && entry.named && this.#delegated)
      this.#open.set(entry.call, this.#delegated);
    const open = this.#open.get(entry.call);
    if (!open) return;
    if (type === "approval.request" || error?.code === "approval_required") open.isWithheld = true;
    if (type === "verdict" && entry.hook === "beforeTool")
      Object.assign(open, { at: time, isWithheld: entry.deny !== undefined });
    if (type === "approval.decision")
      Object.assign(open, { at: time, isWithheld: !entry.approved });
    const ended = { time, ms: time - open.at, failed };
    if (type === "tool.result" && entry.delegated) this.#delegated = open;
    else if (type === "tool.result" || type === "agent.result") {
      // A call that a hook denied, or that was never approved, has not run.
      if (!open.isWithheld) this.work.push({ kind: "tool", name: open.name, ...ended });
    } else if (type === "model.reply" || type === "model.error")
      this.work.push({ kind: "model", usage: entry.usage, ...ended });
    else return;
    this.#open.delete(entry.call);
  }
}

export class Activity {
  readonly #transcript: Transcript;
  /** The indexes by the unique ids of their sessions. */
  #indexes = new Map<string, WorkIndex>();
  #last: { since: number; until: number; reading: ActivityReading } | undefined;

  constructor(transcript: Transcript) {
    this.#transcript = transcript;
  }

  /** Returns the work that has ended since a time, as far as it could be read in `budgetMs`. */
  async read(since: number): Promise<ActivityReading> {
    const begun = performance.now();
    if (this.#last?.since === since && begun < this.#last.until) return this.#last.reading;
    const query = { order: "newest", limit: maxSessions + 1, updatedSince: since } as const;
    const summaries = await listSummaries(this.#transcript, query);
    const [firstLeftOut] = summaries.splice(maxSessions);
    const unread = await this.#catchUp(summaries, performance.now() + budgetMs);
    const work = [...this.#indexes.values()].flatMap((index) =>
      index.work.filter(({ time }) => time >= since),
    );
    const reading = { work, unread, completeSince: firstLeftOut?.updatedAt };
    const now = performance.now();
    this.#last = { since, until: unread > 0 ? 0 : now + (now - begun) * keptFactor, reading };
    return reading;
  }

  /** Returns how many sessions there was no time for. */
  async #catchUp(summaries: SessionSummary[], deadline: number): Promise<number> {
    const known = this.#indexes;
    let unread = 0;
    this.#indexes = new Map();
    for (const { id, streamId, seq, state } of summaries) {
      const index = known.get(streamId) ?? new WorkIndex(sessionStream(id));
      const isBehind = index.position < seq;
      const isLate = performance.now() > deadline;
      if (isBehind && isLate) unread += 1;
      // The summary of a running session may be a few seconds old.
      const isRead = (isBehind || state === "unfinished") && !isLate;
      if (!isRead || (await index.follow(this.#transcript))) this.#indexes.set(streamId, index);
    }
    return unread;
  }
}
