// Reads from the index the sessions that have work or a timer, for `WakeScheduler`. It reads only a
// minute ahead, and again shortly before the next one is due. The supervisor's memory therefore does
// not grow with the number of sessions whose timers are far off.
import { backoffMs } from "../../protocol/async/backoff.ts";
import { WallClockTimer } from "../../protocol/async/wall-clock-timer.ts";
import { messageOf } from "../../protocol/errors.ts";
import { type ListingKey, listingKeyOf } from "../../store/index/summary.ts";
import { listSummaries } from "../../store/session/listing.ts";
import type { SupervisorContext } from "../context.ts";

const lookAheadMs = 60_000;
const pageSize = 64;
const firstRetryMs = 500;
const longestRetryMs = 10_000;
/** This sorts after every session's id. */
const lastId = "~";

type DueSessionsDeps = Pick<SupervisorContext, "closing" | "log" | "transcript"> & {
  /** Runs before the index is read from its start. */
  prepare(): Promise<void>;
  /** Takes a session that is due soon. `isFirstRead` means that the read began with those due now. */
  review(session: string, isFirstRead: boolean): Promise<void>;
};

export class DueSessions {
  readonly #deps: DueSessionsDeps;
  readonly #timer = new WallClockTimer(() => this.#read(this.#readUpTo));
  /** The sessions due by this time have been reviewed, or are about to be. Unset until `readAll`. */
  #readUpTo: number | undefined;
  #nextReadAt = Infinity;

  constructor(deps: DueSessionsDeps) {
    this.#deps = deps;
  }

  /** Reviews the sessions that are due now or soon, and from then on each other one as its time nears. */
  readAll(): void {
    this.#read(undefined);
  }

  /** Takes over a wake that is far off and that the index has too. Returns false if it is not far off. */
  takeOver(at: number): boolean {
    return at > Date.now() + lookAheadMs && this.#readLater(at);
  }

  /** If `at` is beyond what has been read, arranges a read shortly before it, and returns true. */
  #readLater(at: number): boolean {
    if (this.#readUpTo === undefined || at <= this.#readUpTo) return false;
    this.#nextReadAt = Math.min(this.#nextReadAt, at - lookAheadMs / 2);
    this.#timer.set(this.#nextReadAt);
    return true;
  }

  #read(from: number | undefined): void {
    // The limit moves before the index is read. A session that gets a timer within it meanwhile is
    // then given a timer of its own, whether or not this read sees it.
    this.#readUpTo = Math.max(Date.now() + lookAheadMs, this.#readUpTo ?? 0);
    this.#nextReadAt = Infinity;
    this.#timer.set(undefined);
    void this.#reviewAfter(from, 0);
  }

  async #reviewAfter(from: number | undefined, failures: number): Promise<void> {
    const { transcript, closing, log, prepare, review } = this.#deps;
    let after: ListingKey | undefined = from === undefined ? undefined : [from, lastId];
    try {
      if (from === undefined) await prepare();
      while (!closing.aborted) {
        const page = await listSummaries(transcript, { order: "due", after, limit: pageSize });
        for (const summary of page) {
          if (this.#readLater(summary.dueAt ?? 0)) return;
          await review(summary.id, from === undefined);
          after = listingKeyOf(summary, "due");
        }
        if (page.length < pageSize) return;
      }
    } catch (error) {
      if (closing.aborted) return;
      if (failures === 0) log(`The sessions cannot be listed yet: ${messageOf(error)}`);
      const delayMs = backoffMs(failures + 1, firstRetryMs, longestRetryMs);
      setTimeout(() => void this.#reviewAfter(from, failures + 1), delayMs).unref();
    }
  }
}
