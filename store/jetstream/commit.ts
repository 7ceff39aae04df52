// The format of a cluster's transcript on JetStream. Each stream is a subject, and each commit is
// one value of the `JetStreamLog`. Attachments travel in their commit, and from time to time a
// commit also carries an index of where they all are. Whatever else belongs to a stream is on a
// subject beneath its own.
import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { JetStreamLog, LogRecord } from "../../protocol/nats/jetstream-log.ts";
import type { SessionSummary } from "../index/summary.ts";
import type { Stored } from "../stream/large-values.ts";
import type { Attachments, Entry, Stream } from "../stream/transcript.ts";

/** The header of one commit to a stream. A writer claims a stream by a commit with no entries. */
export type CommitHeader = {
  epoch: number;
  /** The stream's position before the commit, and after it. */
  start: number;
  end: number;
  /** The JetStream `seq` of the previous commit, or 0. */
  previous: number;
  /** The JetStream `seq` of the last commit with an `index`, or 0 if that is this commit. */
  indexed?: number;
  /**
   * Set if this commit has no index and changes no attachment: the JetStream `seq` of the last that
   * may, and the number of commits after that one. A reader of the attachments skips those commits.
   */
  unchanged?: { since: number; commits: number };
  /** The id of the commit that NATS lost, and that this one stores again. */
  copyOf?: string;
  /** A session's summary, as of `end`. */
  summary?: SessionSummary;
  /** The stream's last rewrite: how many there have been, and the JetStream `seq` of its commit. */
  rewrite?: { count: number; seq: number };
  /** In the commit of a rewrite, whose own `rewrite.seq` is 0: the message that holds its body. */
  body?: number;
};

export type CommitBody = Attachments & {
  entries: Entry[];
  /** The JetStream `seq` of the commit that held each attachment before this commit. */
  index?: [key: string, seq: number][];
  /** In the commit of a rewrite: the messages that hold the entries, each with its last position. */
  pages?: [seq: number, end: number][];
};

export type CommitLog = JetStreamLog<CommitHeader>;
/** The same log, for the values that are not commits. Those have nothing in their headers. */
export type ValueLog = JetStreamLog<object>;
export type Commit = LogRecord<CommitHeader>;

/**
 * Returns a stream's subject. A dot would split the name into words, so it becomes a tilde, which
 * no name has.
 */
export function subjectOf({ kind, name }: Stream): string {
  return `${kind}.${name.replaceAll(".", "~")}`;
}

/** The subjects beneath a stream's. The pages of successive rewrites alternate between two. */
export type SideSubject = "checkpoint" | "summary" | "blobs" | "pages0" | "pages1";

export function sideSubjectOf(stream: Stream, side: SideSubject): string {
  return `${subjectOf(stream)}.${side}`;
}

export function streamNameOf(word: string): string {
  return word.replaceAll("~", ".");
}

export function commitIdOf({ header, ref }: Commit): string {
  return header.copyOf ?? ref.nonce;
}

export function indexedAt({ seq, header: { indexed } }: Commit): number | undefined {
  return indexed === 0 ? seq : indexed;
}

export function lastRewriteOf({ seq, header: { rewrite } }: Commit): CommitHeader["rewrite"] {
  return rewrite && { count: rewrite.count, seq: rewrite.seq || seq };
}

/** Returns a commit's body as it is stored, without its large values. */
export async function storedBodyOf(log: CommitLog, commit: Commit): Promise<Stored<CommitBody>> {
  const { body } = commit.header;
  return body === undefined ? commit.value() : valueAt(log, body);
}

export async function valueAt<T>(log: ValueLog, seq: number): Promise<T> {
  const record = await log.at(seq);
  if (record) return record.value();
  throw new LogosError("bad_transcript", `NATS no longer has message ${seq} of the transcript.`);
}

export function updateIndex(
  index: Map<string, number>,
  body: Omit<CommitBody, "entries">,
  seq: number,
): void {
  for (const [key, holder] of body.index ?? []) index.set(key, holder);
  for (const key of body.release ?? []) index.delete(key);
  for (const [key] of body.attach ?? []) index.set(key, seq);
}

export function attachedIn({ attach = [] }: CommitBody, key: string): Json | undefined {
  return attach.findLast(([each]) => each === key)?.[1];
}

/**
 * Yields the commits from `first` to `last`, both included. It ends early if the stream is removed.
 */
export async function* commitsBetween(
  log: CommitLog,
  first: Commit | undefined,
  last: Commit,
): AsyncIterable<Commit> {
  let commit = first;
  while (commit && commit.seq <= last.seq) {
    yield commit;
    if (commit.seq === last.seq) return;
    commit =
      commit.seq === last.header.previous ? last : await log.next(last.subject, commit.seq + 1);
  }
}
