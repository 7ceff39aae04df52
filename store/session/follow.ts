// The one way to follow sessions as they grow: read the transcript, wait for `next`, and read again.
// The bus only hints at when to read, so a lost or repeated announcement changes nothing.
import { backoffMs } from "../../protocol/async/backoff.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { sessionAddress } from "../../protocol/names.ts";

const firstReminderMs = 1000;
const longestReminderMs = 60_000;

export class SessionFollower {
  readonly #bus: Bus;
  readonly #hints = new ChangeSignal();
  /** For each session that is followed, the function that stops following it. */
  readonly #stops = new Map<string, () => void>();
  #hintsSeen = 0;

  constructor(bus: Bus, session?: string) {
    this.#bus = bus;
    if (session !== undefined) this.add(session);
  }

  /** Follows one more session. Returns false if that session is followed already. */
  add(session: string): boolean {
    if (this.#stops.has(session)) return false;
    this.#stops.set(session, this.#watch(sessionAddress(session)));
    return true;
  }

  /** Makes `next` resolve, for a reader that has a reason of its own to read again. */
  hint(): void {
    this.#hints.fire();
  }

  /**
   * Resolves to true once a session may have changed since the last call, and to false if `signal`
   * aborts or the follower is closed. Rejects if the bus has closed and no hint is left.
   */
  async next(signal?: AbortSignal): Promise<boolean> {
    const hasHint = (): boolean => this.#hints.count > this.#hintsSeen;
    if (this.#bus.closed && !hasHint()) throw this.#bus.closed;
    await this.#hints.until(() => hasHint() || this.#stops.size === 0, signal).catch(() => {});
    this.#hintsSeen = this.#hints.count;
    return !signal?.aborted && this.#stops.size > 0;
  }

  close(): void {
    for (const stop of this.#stops.values()) stop();
    this.#stops.clear();
    this.hint();
  }

  /**
   * Hints at each announcement. A change in the link or among the providers is a hint too, since an
   * announcement may have been lost with the router or a worker. A removal has no such sign, so a
   * reminder adds a hint from time to time.
   */
  #watch(address: string): () => void {
    const bus = this.#bus;
    const linkState = (): string =>
      [bus.connected, !bus.closed, bus.table.generation, bus.table.revision].join();
    let lastLinkState = linkState();
    let reminder: NodeJS.Timeout;
    const remind = (nth: number): void => {
      const fire = (): void => {
        remind(nth + 1);
        this.hint();
      };
      reminder = setTimeout(fire, backoffMs(nth, firstReminderMs, longestReminderMs)).unref();
    };
    remind(1);
    const unsubscribe = bus.subscribe(address, () => this.hint());
    const stopListening = bus.changes.listen(() => {
      if (linkState() === lastLinkState) return;
      lastLinkState = linkState();
      this.hint();
    });
    return () => {
      clearTimeout(reminder);
      unsubscribe();
      stopListening();
    };
  }
}
