import { mintCallId, uniqueId } from "../../protocol/call-id.ts";
import type { Caller } from "../../protocol/calls/caller.ts";

/** Mints call ids for a caller that has no transcript, and releases each result once it has arrived. */
export class CallSequence {
  readonly id = uniqueId();
  readonly #caller: Caller;
  readonly #open = new Set<number>();
  #last = 0;
  /** Every call up to this one has ended. */
  #settled = 0;

  constructor(caller: Caller) {
    this.#caller = caller;
  }

  async next<T>(call: (id: string) => Promise<T>): Promise<T> {
    const seq = ++this.#last;
    this.#open.add(seq);
    try {
      return await call(mintCallId(this.id, seq));
    } finally {
      this.#open.delete(seq);
      while (this.#settled < this.#last && !this.#open.has(this.#settled + 1)) this.#settled += 1;
      this.#caller.release(this.id, this.#settled);
    }
  }
}
