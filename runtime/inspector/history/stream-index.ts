import { messageOf } from "../../../protocol/errors.ts";
import { readPages } from "../../../store/stream/read.ts";
import type { Entry, Stream, Transcript } from "../../../store/stream/transcript.ts";

export type Timed = { time: number };

/** An event that the scrubber can stop at. */
export type TimelineEvent = Timed & { label: string; fault?: true };

/** The last entry that was read. Its type is not known if the index began from a checkpoint. */
type KnownEntry = Pick<Entry, "seq" | "at"> & { type?: string };

/** The step that separates events within one millisecond. This fraction is exact in binary. */
const instantMs = 1 / 256;

/** What the inspector keeps of one stream, so that it can show the stream as of any time. */
export abstract class StreamIndex {
  readonly events: TimelineEvent[] = [];
  /** Why the stream cannot be read. */
  problem: string | undefined;
  readonly #stream: Stream;
  #last: KnownEntry | undefined;
  #time = 0;

  constructor(stream: Stream) {
    this.#stream = stream;
  }

  get position(): number {
    return this.#last?.seq ?? 0;
  }

  /**
   * Reads the new entries. Returns false if the stream was removed, another has taken its name, or
   * the last entry that was read has been deleted or replaced.
   */
  async follow(transcript: Transcript): Promise<boolean> {
    let expected = this.#last;
    try {
      for await (const page of readPages(
        transcript,
        this.#stream,
        Math.max(this.position - 1, 0),
      )) {
        const { seq, at, type } = page[0] ?? {};
        const isOther = (known: KnownEntry): boolean =>
          seq !== known.seq || at !== known.at || type !== (known.type ?? type);
        if (expected && isOther(expected)) return false;
        for (const entry of page.slice(expected ? 1 : 0)) {
          this.#last = entry;
          this.apply(entry);
        }
        expected = undefined;
      }
      this.problem = undefined;
      return !expected;
    } catch (error) {
      this.problem = messageOf(error);
      return true;
    }
  }

  /** Makes the index begin after this entry, in place of the stream's start. */
  protected skipTo(entry: KnownEntry): void {
    this.#last = entry;
  }

  protected abstract apply(entry: Entry): void;

  /** Returns a time later than any before it, even if the clock has stood still or gone back. */
  protected nextTime(clock: number): number {
    this.#time = Math.max(clock || 0, this.#time + instantMs);
    return this.#time;
  }
}

/** Counts the items of a sorted list that had happened by `time`. */
export function countUpTo(sorted: readonly Timed[], time: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((sorted[middle] as Timed).time <= time) low = middle + 1;
    else high = middle;
  }
  return low;
}

export function latestAt<T extends Timed>(sorted: readonly T[], time: number): T | undefined {
  return sorted[countUpTo(sorted, time) - 1];
}

/** Once a list has over `most` items, removes and returns about the oldest tenth. */
export function dropOldest<T>(list: T[], most: number): T[] {
  return list.length > most ? list.splice(0, list.length - most * 0.9) : [];
}
