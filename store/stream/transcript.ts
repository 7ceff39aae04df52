// The interface to all durable state. A transcript is a set of append-only streams of entries, each
// with one writer at a time. `SqliteTranscript` implements it for one machine, and
// `JetStreamTranscript` for a cluster.
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { streamNamePattern, streamNameRule } from "../../protocol/names.ts";
import type { SessionSummary, SummaryIndex } from "../index/summary.ts";
import type { TagQuery } from "../index/tags.ts";
import { type Body, type Entry, type Stream, type StreamKind, streamKinds } from "./entry.ts";
import { formatVersion } from "./format.ts";

export { type Body, type Entry, type Stream, type StreamKind, streamKinds };

/** The entries that give a stream the unique id from which its calls' ids are minted. */
export type Identity =
  | ({ type: "stream"; format: number; id: string } & Stream)
  /** A stream that was shortened begins with this entry, in place of its header and its oldest entries. */
  | ({ type: "segment"; format: number; id: string } & Stream)
  /**
   * `from` is the stream's former name, if it was imported under another. `restored` means that it
   * came from a backup or a repair, and takes the place of its original.
   */
  | { type: "imported"; id: string; from?: string; restored?: true }
  | { type: "forked"; id: string; from: string };

/**
 * Whether everything before this entry was copied from another stream, to which those calls belong.
 */
export function isCopyMark(entry: Body): boolean {
  return entry.type === "forked" || (entry.type === "imported" && "from" in entry);
}

/** The `entries` before this one were lost from the table, and were taken from its mirror. */
export type Recovered = { type: "recovered"; entries: number };

/**
 * Changes to attachments, which are values kept by key beside a stream. They are committed with a
 * batch, and are not mirrored.
 */
export interface Attachments {
  attach?: [key: string, value: Json][];
  release?: string[];
}

/** What is committed beside a batch's entries. */
export interface CommitExtras extends Attachments {
  /** A session's summary, as of the batch's last entry. Entries with none leave the summary outdated. */
  summary?: SessionSummary;
}

export interface RestoreOptions extends Omit<CommitExtras, "release"> {
  /** A damaged stream has this name, and is to be replaced. A cluster refuses that. */
  replacesDamaged?: boolean;
}

/** A change to a stream's past. Only retention and erasure make one. No entry changes its position. */
export interface Rewrite extends Attachments {
  /** Each of these takes the place of the entry that has its `seq`. */
  replace: Entry[];
  /** The entries before this position are deleted. `replace` must put a `segment` entry here. */
  startAt?: number;
}

/**
 * The one writer of a stream. Once another has claimed the stream, this one's changes fail as
 * `fenced`.
 */
export interface Writer {
  readonly epoch: number;
  /** Commits all of the batch or none of it. Batches are committed in the order of the calls. */
  append<B extends Body>(bodies: B[], extras?: CommitExtras): Promise<Entry<B>[]>;
  attachment(key: string): Promise<Json | undefined>;
  /** Replaces the stream's checkpoint. The store does not look into it, and may lose it. */
  saveCheckpoint(checkpoint: string): Promise<void>;
  /** Makes all of the change or none of it, in its turn among the appends, and drops the checkpoint. */
  rewrite(change: Rewrite): Promise<void>;
  close(): Promise<void>;
}

/** The append-only record that no process owns: a stream for each thing that has a history. */
export interface Transcript {
  readonly index: SummaryIndex;
  list(kind: StreamKind): Promise<string[]>;
  has(stream: Stream): Promise<boolean>;
  /**
   * Yields the entries after position `after`, in pages. Nothing is locked between pages. If the
   * next entry has been deleted, the page begins with the stream's `segment` entry.
   */
  read(stream: Stream, after?: number): AsyncIterable<Entry[]>;
  /** Works as `read` does, but yields only the entries that `query` selects. */
  find(stream: Stream, query: TagQuery, after?: number): AsyncIterable<Entry[]>;
  /** Returns the entry at a position, or undefined if there is none. */
  entry(stream: Stream, seq: number): Promise<Entry | undefined>;
  last(stream: Stream): Promise<Entry | undefined>;
  checkpoint(stream: Stream): Promise<string | undefined>;
  /** Returns all of a stream's attachments, for a copy of the stream. */
  attachments(stream: Stream): Promise<[key: string, value: Json][]>;
  /** Becomes the stream's writer, and creates the stream if it is new. */
  claim(stream: Stream): Promise<Writer>;
  /** Creates a stream that holds exactly these entries and attachments. */
  restore(stream: Stream, entries: Entry[], options?: RestoreOptions): Promise<void>;
  /** Deletes streams for good, and fences any writer that they still have. A kill may leave some. */
  remove(...streams: Stream[]): Promise<void>;
  /**
   * Destroys the bytes that removals and rewrites of these streams have left behind, as in free
   * pages, and any blob that no stream uses. It can take as long as copying the streams' files.
   */
  scrub(...streams: Stream[]): Promise<void>;
  /** Makes the stream's mirror equal to the stream, and returns whether it differed. */
  repair(stream: Stream): Promise<boolean>;
  /** Closes any connection, so that the process can exit. */
  close(): Promise<void>;
}

export async function listAllStreams(transcript: Transcript): Promise<Stream[]> {
  const streams: Stream[] = [];
  for (const kind of streamKinds) {
    for (const name of await transcript.list(kind)) streams.push({ kind, name });
  }
  return streams;
}

export function sessionStream(name: string): Stream {
  return { kind: "session", name };
}

export function describeStream({ kind, name }: Stream): string {
  return `${kind === "event" ? "event stream" : kind} "${name}"`;
}

export function checkStream(stream: Stream): Stream {
  if (streamNamePattern.test(stream.name)) return stream;
  const shown = JSON.stringify(stream.name);
  throw new LogosError("bad_usage", `${shown} cannot name a ${stream.kind}: ${streamNameRule}.`);
}

export function headerOf(stream: Stream, id = uniqueId()): Identity {
  return { type: "stream", format: formatVersion, id, ...stream };
}

export function takenOver(stream: Stream): LogosError {
  return new LogosError("fenced", `Another process has taken over the ${describeStream(stream)}.`);
}

export function alreadyExists(stream: Stream): LogosError {
  const advice = "Import it under another name with --as.";
  return new LogosError("bad_usage", `The ${describeStream(stream)} already exists. ${advice}`);
}

/** Turns one batch's bodies into the entries that follow position `after`. */
export function stamp<B extends Body>(bodies: B[], after: number, epoch: number): Entry<B>[] {
  const at = Date.now();
  return bodies.map((body, index) => ({
    seq: after + index + 1,
    at,
    epoch,
    ...body,
    ...(index < bodies.length - 1 && { more: true as const }),
  }));
}
