// The session index of a cluster. A session's summary is in the header of its last commit, so the two
// are stored at once. A process's first listing reads that header for every session, and later
// listings read only what has changed. A search reads the sessions' entries.
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { streamNamePattern } from "../../protocol/names.ts";
import { saysAll } from "../index/search.ts";
import {
  type SessionSummary,
  type SummaryIndex,
  type SummaryQuery,
  selectSummaries,
} from "../index/summary.ts";
import { sessionStream, type Transcript } from "../stream/transcript.ts";
import {
  type Commit,
  type CommitLog,
  commitIdOf,
  sideSubjectOf,
  streamNameOf,
  subjectOf,
  type ValueLog,
} from "./commit.ts";

/** The summary of a session whose last commit has none, such as one in format 1. */
export type LateSummary = { commit: string; summary: SessionSummary };

export class JetStreamSummaryIndex implements SummaryIndex {
  readonly #open: () => Promise<CommitLog>;
  readonly #transcript: Pick<Transcript, "read" | "last">;
  readonly #queue = new SerialQueue();
  /** By the last word of each session's subject: its summary, or whether it is outdated or removed. */
  readonly #known = new Map<string, SessionSummary | "outdated" | "removed">();
  /** How far the transcript had got when `#known` was last brought up to date. */
  #readTo: { seq: number; connectionId: string | undefined } | undefined;

  constructor(open: () => Promise<CommitLog>, transcript: Pick<Transcript, "read" | "last">) {
    this.#open = open;
    this.#transcript = transcript;
  }

  async outdated(): Promise<string[]> {
    await this.#refresh();
    const words = [...this.#known].flatMap(([word, known]) => (known === "outdated" ? [word] : []));
    return words.map(streamNameOf).filter((name) => streamNamePattern.test(name));
  }

  async update(summary: SessionSummary): Promise<boolean> {
    const log = await this.#open();
    const stream = sessionStream(summary.id);
    // A listing must not upgrade a cluster, since its user may only be looking.
    const last = (await log.isUpgraded()) && (await log.last(subjectOf(stream)));
    if (!last || last.header.end !== summary.seq) return false;
    if ((await this.#transcript.last(stream))?.at !== summary.entryAt) return false;
    const late: LateSummary = { commit: commitIdOf(last), summary };
    const subject = sideSubjectOf(stream, "summary");
    await (log as ValueLog).put(subject, {}, late, { replaces: true });
    if (await log.has(last.ref)) return true;
    // The session has been removed meanwhile, and its summary must not outlive it.
    await log.remove(subject);
    return false;
  }

  async query(query: SummaryQuery): Promise<SessionSummary[]> {
    await this.#refresh();
    const { terms, limit } = query;
    const summaries = [...this.#known.values()].filter((known) => typeof known === "object");
    if (!terms) return selectSummaries(summaries, query);
    const found: SessionSummary[] = [];
    for (const summary of selectSummaries(summaries, { ...query, limit: Infinity })) {
      if (found.length >= limit) break;
      if (await saysAll(this.#transcript.read(sessionStream(summary.id)), terms))
        found.push(summary);
    }
    return found;
  }

  #refresh(): Promise<void> {
    return this.#queue.run(async () => {
      const log = await this.#open();
      const now = { connectionId: log.connectionId, seq: (await log.state()).last_seq };
      const words = await log.words("session");
      await this.#forgetChanged(log, now.seq);
      for (const word of this.#known.keys()) if (!words.has(word)) this.#known.delete(word);
      const unknown = [...words].filter(
        ([word]) => (this.#known.get(word) ?? "outdated") === "outdated",
      );
      const commits = await log.lastOfEach("session", new Map(unknown));
      for (const [word] of unknown) {
        const last = commits.get(word);
        this.#known.set(word, last ? ((await summaryAt(log, last)) ?? "outdated") : "removed");
      }
      this.#readTo = now;
    });
  }

  /** Forgets the sessions that have had a message since the last refresh, or all if that is quicker. */
  async #forgetChanged(log: CommitLog, lastSeq: number): Promise<void> {
    const { seq = 0, connectionId } = this.#readTo ?? {};
    // NATS may have lost its last writes between two connections, and used their numbers again.
    if (connectionId !== log.connectionId || lastSeq - seq > this.#known.size) this.#known.clear();
    for (let from = seq + 1; this.#known.size > 0 && from <= lastSeq; ) {
      const slot = await log.nextSlot("session.*", from);
      if (!slot) return;
      this.#known.delete(slot.subject?.slice("session.".length) ?? "");
      from = slot.seq + 1;
    }
  }
}

async function summaryAt(log: CommitLog, last: Commit): Promise<SessionSummary | undefined> {
  if (last.header.summary) return last.header.summary;
  const late = await (await log.last(`${last.subject}.summary`))?.value<LateSummary>();
  return late?.commit === commitIdOf(last) ? late.summary : undefined;
}
