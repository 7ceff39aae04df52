// The format of a cluster's transcript on JetStream. Each stream is a subject, and each commit is
// one value of the `JetStreamLog`. Attachments travel in their commit, and from time to time a
// commit also carries an index of where they all are.
import type { Json } from "../../protocol/json.ts";
import type { JetStreamLog, LogRecord } from "../../protocol/nats/jetstream-log.ts";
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
  /** The id of the commit that NATS lost, and that this one stores again. */
  copyOf?: string;
};

export type CommitBody = Attachments & {
  entries: Entry[];
  /** The JetStream `seq` of the commit that held each attachment before this commit. */
  index?: [key: string, seq: number][];
};

export type CommitLog = JetStreamLog<CommitHeader>;
export type Commit = LogRecord<CommitHeader>;

/**
 * Returns a stream's subject. A dot would split the name into words, so it becomes a tilde, which
 * no name has.
 */
export function subjectOf({ kind, name }: Stream): string {
  return `${kind}.${name.replaceAll(".", "~")}`;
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

export function updateIndex(index: Map<string, number>, body: CommitBody, seq: number): void {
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
