// The interface to all durable state. A transcript is a set of append-only streams of entries, each
// with one writer at a time. `SqliteTranscript` implements it for one machine, and
// `JetStreamTranscript` for a cluster.
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { streamNamePattern, streamNameRule } from "../../protocol/names.ts";
import { formatVersion } from "./format.ts";

export const streamKinds = ["session", "plugin", "assembly", "event"] as const;
export type StreamKind = (typeof streamKinds)[number];
export type Stream = { kind: StreamKind; name: string };

/** What the store adds to each entry. */
type Stamp = {
  /** The entry's position: 1 for the first, and then consecutive. */
  seq: number;
  /** When the entry was appended, in milliseconds since 1970. */
  at: number;
  /** The epoch of the writer that appended the entry. */
  epoch: number;
  /** The next entry was committed with this one. */
  more?: true;
};

export type Body = { type: string };
export type Entry<B extends Body = Body> = Stamp & B;

/** The entries that give a stream the unique id from which its calls' ids are minted. */
export type Identity =
  | ({ type: "stream"; format: number; id: string } & Stream)
  /** `from` is the stream's former name, if it was imported under another. */
  | { type: "imported"; id: string; from?: string }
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

/**
 * The one writer of a stream. Once another has claimed the stream, this one's appends fail as
 * `fenced`.
 */
export interface Writer {
  readonly epoch: number;
  /** Commits all of the batch or none of it. Batches are committed in the order of the calls. */
  append<B extends Body>(bodies: B[], attachments?: Attachments): Promise<Entry<B>[]>;
  attachment(key: string): Promise<Json | undefined>;
  close(): Promise<void>;
}

/** The append-only record that no process owns: a stream for each thing that has a history. */
export interface Transcript {
  list(kind: StreamKind): Promise<string[]>;
  has(stream: Stream): Promise<boolean>;
  /** Yields the entries after position `after`, in pages. Nothing is locked between pages. */
  read(stream: Stream, after?: number): AsyncIterable<Entry[]>;
  last(stream: Stream): Promise<Entry | undefined>;
  /** Becomes the stream's writer, and creates the stream if it is new. */
  claim(stream: Stream): Promise<Writer>;
  /** Creates a stream that holds exactly these entries and attachments. */
  restore(stream: Stream, entries: Entry[], attach?: Attachments["attach"]): Promise<void>;
  /** Deletes a stream for good, and fences any writer that it still has. */
  remove(stream: Stream): Promise<void>;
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

export function headerOf(stream: Stream): Identity {
  return { type: "stream", format: formatVersion, id: uniqueId(), ...stream };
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
