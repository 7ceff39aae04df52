import type { Dropped } from "../messages.ts";

export const maxQueuedEntries = 1024;
export const maxQueuedBytes = 64 * 1024 * 1024;

type Queued = { order: number; bytes: Buffer; topic: string };

class FrameQueue {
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
 * The frames that one link has yet to write, in order. When it is full, the oldest lossy frames are
 * dropped, so the frames of a topic that remain have no gap between them. Control frames are never
 * dropped.
 */
export class Outbox {
  readonly #control = new FrameQueue();
  readonly #lossy = new FrameQueue();
  readonly #dropped = new Map<string, number>();
  #added = 0;

  /**
   * Whether new calls should wait. Half of the queue is kept for replies and membership events,
   * which cannot wait.
   */
  get congested(): boolean {
    const { entries, bytes } = this.#control;
    return entries.length >= maxQueuedEntries / 2 || bytes >= maxQueuedBytes / 2;
  }

  get full(): boolean {
    return (
      this.#control.entries.length >= maxQueuedEntries || this.#control.bytes >= maxQueuedBytes
    );
  }

  /**
   * Queues a frame, which is lossy if it has a topic. Progress has no topic of its own, and uses
   * "".
   */
  add(bytes: Buffer, topic?: string): void {
    const queue = topic === undefined ? this.#control : this.#lossy;
    queue.push({ order: this.#added++, bytes, topic: topic ?? "" });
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

  /**
   * Returns what to write next. A `dropped` notice comes where its gap is, ahead of the remaining
   * frames.
   */
  next(): Buffer | Dropped | undefined {
    for (const [topic, count] of this.#dropped) {
      this.#dropped.delete(topic);
      return { type: "dropped", topic: topic || undefined, count };
    }
    const first = (queue: FrameQueue): number =>
      queue.entries[0]?.order ?? Number.POSITIVE_INFINITY;
    return (first(this.#control) < first(this.#lossy) ? this.#control : this.#lossy).shift()?.bytes;
  }
}
