import type { Dropped } from "../messages.ts";

export const maxQueuedEntries = 1024;
export const maxQueuedBytes = 64 * 1024 * 1024;

type Queued = { order: number; bytes: Buffer; topic: string };

class Lane {
  readonly entries: Queued[] = [];
  bytes = 0;

  push(entry: Queued): void {
    this.entries.push(entry);
    this.bytes += entry.bytes.length;
  }

  shift(): Queued | undefined {
    const entry = this.entries.shift();
    this.bytes -= entry?.bytes.length ?? 0;
    return entry;
  }
}

/**
 * The frames that one connection has not taken yet, in order. Room is made by dropping the oldest
 * lossy ones, so what survives of a stream has no hole. Control frames are never dropped.
 */
export class Outbox {
  readonly #control = new Lane();
  readonly #lossy = new Lane();
  readonly #dropped = new Map<string, number>();
  #added = 0;

  /** Calls should wait. The other half is kept for replies and the table's events, which cannot. */
  get crowded(): boolean {
    const { entries, bytes } = this.#control;
    return entries.length >= maxQueuedEntries / 2 || bytes >= maxQueuedBytes / 2;
  }

  get full(): boolean {
    return (
      this.#control.entries.length >= maxQueuedEntries || this.#control.bytes >= maxQueuedBytes
    );
  }

  /** With a topic, the frame is lossy. Progress, which has none of its own, goes under "". */
  add(bytes: Buffer, topic?: string): void {
    const lane = topic === undefined ? this.#control : this.#lossy;
    lane.push({ order: this.#added++, bytes, topic: topic ?? "" });
    while (
      this.#control.entries.length + this.#lossy.entries.length > maxQueuedEntries ||
      this.#control.bytes + this.#lossy.bytes > maxQueuedBytes
    ) {
      const oldest = this.#lossy.shift();
      if (!oldest) return;
      this.countDropped(oldest.topic, 1);
    }
  }

  countDropped(topic: string, count: number): void {
    const key = this.#dropped.has(topic) || this.#dropped.size < maxQueuedEntries ? topic : "";
    const total = Math.min((this.#dropped.get(key) ?? 0) + count, Number.MAX_SAFE_INTEGER);
    this.#dropped.set(key, total);
  }

  /** A notice comes where its gap is: ahead of everything that survived. */
  next(): Buffer | Dropped | undefined {
    for (const [topic, count] of this.#dropped) {
      this.#dropped.delete(topic);
      return { type: "dropped", topic: topic || undefined, count };
    }
    const first = (lane: Lane): number => lane.entries[0]?.order ?? Number.POSITIVE_INFINITY;
    return (first(this.#control) < first(this.#lossy) ? this.#control : this.#lossy).shift()?.bytes;
  }
}
