import { TransientMap } from "./transient-map.ts";

/** The longest delay that a timer can hold: about 24 days. */
export const maxTimeoutMs = 2 ** 31 - 1;

export const timeoutRule = `"timeoutMs" must be a whole number from 1 to ${maxTimeoutMs}`;

export function isTimeout(ms: number): boolean {
  return Number.isInteger(ms) && ms >= 1 && ms <= maxTimeoutMs;
}

/**
 * Tracks any number of deadlines with one timer, which is cheaper than a timer each when nearly all
 * are met. The timer keeps no process alive.
 */
export class Deadlines<Item> {
  readonly #due = new TransientMap<Item, number>();
  readonly #onExpire: (item: Item) => void;
  #timer: NodeJS.Timeout | undefined;
  #firesAt = Number.POSITIVE_INFINITY;

  constructor(onExpire: (item: Item) => void) {
    this.#onExpire = onExpire;
  }

  /** Sets the item's deadline, in place of any earlier one. `undefined` means no deadline. */
  set(item: Item, withinMs: number | undefined): void {
    if (withinMs === undefined) {
      this.clear(item);
      return;
    }
    const now = performance.now();
    this.#due.set(item, now + withinMs);
    if (now + withinMs < this.#firesAt) this.#arm(now + withinMs, now);
  }

  clear(item: Item): void {
    this.#due.delete(item);
  }

  remainingMs(item: Item): number | undefined {
    const at = this.#due.get(item);
    return at && Math.max(1, Math.ceil(at - performance.now()));
  }

  #arm(at: number, now: number): void {
    clearTimeout(this.#timer);
    this.#firesAt = at;
    if (!Number.isFinite(at)) return;
    const delayMs = Math.min(Math.ceil(at - now), maxTimeoutMs);
    this.#timer = setTimeout(() => this.#fire(), delayMs).unref();
  }

  #fire(): void {
    const now = performance.now();
    const expired: Item[] = [];
    let next = Number.POSITIVE_INFINITY;
    for (const [item, at] of this.#due.view()) {
      if (at <= now) expired.push(item);
      else next = Math.min(next, at);
    }
    this.#arm(next, now);
    for (const item of expired) if (this.#due.delete(item)) this.#onExpire(item);
  }
}
