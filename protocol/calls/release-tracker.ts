// A provider retains each result until its caller has recorded it, in case the call is sent again.
// `Caller` tracks here which providers retain results, and sends each one a `release` when they can
// be dropped.
import { BoundedMap } from "../async/bounded-map.ts";
import type { Bus } from "../bus/bus.ts";
import type { CallOrigin } from "../call-id.ts";

/** The lowest and the highest `seq` of the calls that were sent to one provider. */
type SeqRange = { first: number; last: number };

/** Releases are batched for this long, because each wakes its provider and adds to its stream. */
const batchMs = 250;
/** A plugin calls on behalf of any number of callers, some of which die before they release. */
const maxTrackedCallers = 10_000;

export class ReleaseTracker {
  readonly #bus: Bus;
  /** The calls whose results may be retained, by caller and then by provider. */
  readonly #retained = new BoundedMap<string, Map<string, SeqRange>>(maxTrackedCallers);
  /** The `upTo` of each caller's release that has yet to be sent. */
  readonly #unsent = new Map<string, number>();

  constructor(bus: Bus) {
    this.#bus = bus;
  }

  /** Notes that a call is about to be sent to `provider`. */
  track(provider: string, { caller, seq }: CallOrigin): void {
    const providers = this.#retained.get(caller) ?? new Map<string, SeqRange>();
    if (providers.size === 0) this.#retained.set(caller, providers);
    const { first = seq, last = seq } = providers.get(provider) ?? {};
    providers.set(provider, { first: Math.min(seq, first), last: Math.max(seq, last) });
  }

  forget(caller: string): void {
    this.#retained.delete(caller);
  }

  release(caller: string, upTo: number): void {
    if (!this.#retained.has(caller)) return;
    if (this.#unsent.size === 0) setTimeout(() => this.flush(), batchMs).unref();
    this.#unsent.set(caller, upTo);
  }

  flush(): void {
    for (const [caller, upTo] of this.#unsent) {
      const providers = this.#retained.get(caller);
      for (const [provider, { first, last }] of providers ?? []) {
        if (first > upTo) continue;
        this.#bus.release(provider, caller, upTo);
        if (last <= upTo) providers?.delete(provider);
      }
      if (providers?.size === 0) this.#retained.delete(caller);
    }
    this.#unsent.clear();
  }
}
