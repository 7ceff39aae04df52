import type { LogosError } from "../errors.ts";

/** The longest delay that a timer can hold: about 24 days. */
export const maxTimeoutMs = 2 ** 31 - 1;

export const timeoutRule = `"timeoutMs" must be a whole number from 1 to ${maxTimeoutMs}`;

export function isTimeout(ms: number): boolean {
  return Number.isInteger(ms) && ms >= 1 && ms <= maxTimeoutMs;
}

/** Ends a call early. An `AbortSignal` costs as much as the rest of a call, so one is made only if asked for. */
export class CancelToken {
  reason: LogosError | undefined;
  #controller: AbortController | undefined;
  #racing: ((reason: LogosError) => void)[] | undefined;

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.reason) this.#controller.abort(this.reason);
    return this.#controller.signal;
  }

  abort(reason: LogosError): void {
    if (this.reason) return;
    this.reason = reason;
    this.#controller?.abort(reason);
    for (const reject of this.#racing ?? []) reject(reason);
  }

  throwIfAborted(): void {
    if (this.reason) throw this.reason;
  }

  /** Settles as `work` does, unless this is aborted first. */
  race<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.reason) reject(this.reason);
      this.#racing ??= [];
      this.#racing.push(reject);
      work.then(resolve, reject);
    });
  }
}

/** One timer for any number of deadlines, nearly all of which are met. It keeps no process alive. */
export class Deadlines<Item> {
  readonly #due = new Map<Item, number>();
  readonly #expire: (item: Item) => void;
  #timer: NodeJS.Timeout | undefined;
  #ringsAt = Number.POSITIVE_INFINITY;

  constructor(expire: (item: Item) => void) {
    this.#expire = expire;
  }

  /** Replaces the item's last one. */
  set(item: Item, withinMs: number | undefined): void {
    if (withinMs === undefined) {
      this.clear(item);
      return;
    }
    const now = performance.now();
    this.#due.set(item, now + withinMs);
    if (now + withinMs < this.#ringsAt) this.#arm(now + withinMs, now);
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
    this.#ringsAt = at;
    if (Number.isFinite(at))
      this.#timer = setTimeout(
        () => this.#ring(),
        Math.min(Math.ceil(at - now), maxTimeoutMs),
      ).unref();
  }

  #ring(): void {
    const now = performance.now();
    const expired: Item[] = [];
    let next = Number.POSITIVE_INFINITY;
    for (const [item, at] of this.#due) {
      if (at <= now) expired.push(item);
      else next = Math.min(next, at);
    }
    this.#arm(next, now);
    for (const item of expired) if (this.#due.delete(item)) this.#expire(item);
  }
}

/** Settles as `work` does, unless the signal aborts first. */
export function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
