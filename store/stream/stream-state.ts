// The base class of every event-sourced state: a session's, a plugin's, the assembly's and the
// observer's. A subclass implements `reduce`, and `replay` feeds it the stream's entries. Each
// entry is checked against the invariants as it is applied, so every replay is also a verification.
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { assertNotNewer, formatVersion, isHeader } from "./format.ts";
import { readPages } from "./read.ts";
import {
  describeStream,
  type Entry,
  type Identity,
  isCopyMark,
  type Stream,
  type Transcript,
} from "./transcript.ts";

/**
 * I1: entries are in a well-formed order. I2: identifiers only go up. I3: every tool use has
 * exactly one result. I4: the projection, rebuilt, is what the model was shown. E3: membership
 * events are one unbroken sequence.
 */
export type Invariant = "I1" | "I2" | "I3" | "I4" | "E3";

export interface ReplayOptions {
  /** The position to stop at. The default is the stream's end. */
  until?: number;
  /** Receives each entry once it has been checked and applied. */
  onEntry?(entry: Entry): void;
}

/** The error for a reader whose next entry has been deleted by retention. It must start afresh. */
export class StreamShortened extends LogosError {
  constructor(stream: Stream) {
    super("conflict", `The ${describeStream(stream)} was shortened while it was read. Try again.`);
  }
}

export abstract class StreamState {
  readonly stream: Stream;
  /** The stream's unique id. An import or a fork gives it a new one. */
  id = "";
  /** Every unique id that the stream has had, oldest first. A copy leaves out its original's. */
  readonly ids: string[] = [];
  /** The `seq` of the last entry that was applied. */
  position = 0;
  protected epoch = 0;

  constructor(stream: Stream) {
    this.stream = stream;
  }

  /** Reads and applies the entries after `position`. */
  async replay(
    transcript: Transcript,
    { until = Number.POSITIVE_INFINITY, onEntry }: ReplayOptions = {},
  ): Promise<this> {
    let read = this.position;
    for await (const page of readPages(transcript, this.stream, read)) {
      for (const entry of page) {
        if (this.position >= until) return this;
        read = entry.type === "segment" ? entry.seq : read + 1;
        // A concurrent `replay` may have applied this entry while this one waited for its page.
        if (read <= this.position) continue;
        this.apply(entry);
        onEntry?.(entry);
      }
    }
    return this;
  }

  apply(entry: Entry): void {
    try {
      const isFirst = this.position === 0;
      if (isFirst) assertNotNewer(entry, `The ${describeStream(this.stream)}`);
      if (entry.type === "segment" && !isFirst) throw new StreamShortened(this.stream);
      this.position = entry.type === "segment" && entry.seq > 0 ? entry.seq : this.position + 1;
      this.assert("I2", entry.seq === this.position, `its number is ${entry.seq}`);
      this.assert("I2", entry.epoch >= this.epoch, "it is from a writer that had been replaced");
      this.assert("I1", Number.isSafeInteger(entry.at), "it has no time");
      this.assert("I1", typeof entry.type === "string", "it has no type");
      this.assert("I1", isHeader(entry) === isFirst, "a header must come first, and once");
      this.epoch = entry.epoch;
      if (isFirst || entry.type === "imported" || entry.type === "forked")
        this.#identify(entry as Entry<Identity>);
      this.reduce(entry);
    } catch (error) {
      if (error instanceof LogosError) throw error;
      this.assert("I1", false, `it is malformed (${messageOf(error)})`);
    }
  }

  /**
   * Returns a copy to which these entries can be applied, to check them without changing this
   * state. The copy needs only the parts that they touch. `StreamWriter` explains what it means to
   * leave this method out.
   */
  copyToCheck?(entries: Entry[]): StreamState;

  /**
   * Applies one entry. It must skip the types that it does not know, which later versions and
   * plugins may add.
   */
  protected abstract reduce(entry: Entry): void;

  protected assert(invariant: Invariant, condition: unknown, otherwise: string): asserts condition {
    if (condition) return;
    throw new LogosError(
      "bad_transcript",
      `The ${describeStream(this.stream)} breaks ${invariant} at entry ${this.position}: ${otherwise}.`,
    );
  }

  #identify(entry: Identity): void {
    if (entry.type === "stream" || entry.type === "segment") {
      const { format, kind, name } = entry;
      const known = Number.isInteger(format) && format >= 1 && format <= formatVersion;
      this.assert(
        "I1",
        known,
        `its format is ${format}, and this Logos reads up to ${formatVersion}`,
      );
      // Two names that differ only in case are one file on macOS and Windows.
      const same = kind === this.stream.kind && name === this.stream.name;
      this.assert("I1", same, `it belongs to the ${describeStream(entry)}`);
    }
    this.assert("I2", /^\w+$/.test(entry.id ?? "") && entry.id !== this.id, "its id is not new");
    this.id = entry.id;
    if (isCopyMark(entry)) this.ids.length = 0;
    this.ids.push(entry.id);
  }
}

/** Throws, with the invariant and the entry, unless `condition` holds. */
export type Assert = (
  invariant: Invariant,
  condition: unknown,
  message: string,
) => asserts condition;
