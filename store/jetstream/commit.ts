import type { Json } from "../../protocol/json.ts";
import type { JetStreamLog, LogRecord } from "../../protocol/nats/jetstream-log.ts";
import type { Attachments, Entry, Stream } from "../stream/transcript.ts";

/** The heading of one commit to a stream. A claim is a commit with no entries. */
export type CommitHeader = {
  epoch: number;
  /** The stream's position before the commit, and after it. */
  start: number;
  end: number;
  /** The place of the commit before it, or 0. */
  previous: number;
  /** The place of the last commit with an `index`, which is 0 for this very one. */
  indexed?: number;
  /** The id of the commit that NATS lost, and that this one stores again. */
  copyOf?: string;
};

export type CommitBody = Attachments & {
  entries: Entry[];
  /** Which commit held each attachment, before this one. */
  index?: [key: string, place: number][];
};

export type CommitLog = JetStreamLog<CommitHeader>;
export type Commit = LogRecord<CommitHeader>;

/** A dot would part the name into words, and no name has a tilde. */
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

export function updateIndex(index: Map<string, number>, batch: CommitBody, place: number): void {
  for (const [key, held] of batch.index ?? []) index.set(key, held);
  for (const key of batch.release ?? []) index.delete(key);
  for (const [key] of batch.attach ?? []) index.set(key, place);
}

export function attachedIn({ attach = [] }: CommitBody, key: string): Json | undefined {
  return attach.findLast(([each]) => each === key)?.[1];
}

/** From one commit to another, both included. It ends early if the stream is removed. */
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
