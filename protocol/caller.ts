import type { Bus, Report, Request } from "./bus.ts";
import { originOf } from "./call-id.ts";
import { Catalog, failureOf, type Route } from "./catalog.ts";
import { type ErrorCode, type Failure, LogosError, toError, toFailure } from "./errors.ts";
import type { Json } from "./json.ts";
import type { Outcome } from "./messages.ts";
import { Stop } from "./stop.ts";

export interface CallOptions {
  route: Route;
  /** An earlier process may already have sent this call. */
  resent?: boolean;
  signal?: AbortSignal;
  onProgress?: Report;
  /** Given the provider's answer, still to come, when the caller stops waiting for it. */
  onAbandon?(late: Promise<Outcome>): void;
  /** Brings back a provider that is started on demand. */
  wake?(): Promise<unknown>;
}

/** The attempt failed, but the call has not: it is sent again under the same id. */
const transient: ErrorCode[] = ["no_recipient", "link_lost", "stopping"];

const releaseDelayMs = 20;

/** Parks a call while its provider is away, and retries it under the same id. */
export class Caller {
  readonly catalog: Catalog;
  readonly #bus: Bus;
  /** For each caller, the providers that hold results for it, and the last call sent to each. */
  readonly #holders = new Map<string, Map<string, number>>();
  readonly #dueReleases = new Map<string, number>();

  constructor(bus: Bus) {
    this.#bus = bus;
    this.catalog = new Catalog(bus);
  }

  /** Never rejects: every way that a call can end is an outcome. */
  async call(request: Request, options: CallOptions): Promise<Outcome> {
    const { route } = options;
    const stop = new Stop(request, options.signal);
    let sent = options.resent ?? false;
    let unanswered: Promise<Outcome> | undefined;
    try {
      for (;;) {
        await this.#park(request.name, options, stop);
        const seen = this.#bus.changes.count;
        sent = true;
        this.#noteHolder(route.node, request.id);
        unanswered = this.#bus
          .call(route.node, { ...request, timeoutMs: stop.remainingMs() }, options.onProgress)
          .catch((error) => ({ error: toFailure(error) }));
        const outcome = await stop.race(unanswered);
        unanswered = undefined;
        if (!isTransient(outcome)) return outcome;
        await this.#bus.changes.until(() => this.#bus.changes.count > seen, stop.signal);
      }
    } catch (error) {
      if (sent) this.#bus.cancel(route.node, request.id);
      if (unanswered) options.onAbandon?.(unanswered);
      const failure = toFailure(error);
      return { error: sent && route.effect !== "read" ? outcomeUnknown(failure.message) : failure };
    } finally {
      stop.clear();
    }
  }

  /** Lets providers drop the results of `caller` up to `upTo`. Releases are sent in batches. */
  release(caller: string, upTo: number): void {
    if (!this.#holders.has(caller)) return;
    if (this.#dueReleases.size === 0) setTimeout(() => this.flush(), releaseDelayMs).unref();
    this.#dueReleases.set(caller, upTo);
  }

  flush(): void {
    for (const [caller, upTo] of this.#dueReleases) {
      const holders = this.#holders.get(caller);
      for (const [node, last] of holders ?? []) {
        this.#bus.release(node, caller, upTo);
        if (last <= upTo) holders?.delete(node);
      }
      if (holders?.size === 0) this.#holders.delete(caller);
    }
    this.#dueReleases.clear();
  }

  #noteHolder(node: string, id: string): void {
    const { caller, seq } = originOf(id);
    const holders = this.#holders.get(caller) ?? new Map<string, number>();
    this.#holders.set(caller, holders.set(node, Math.max(seq, holders.get(node) ?? 0)));
  }

  async #park(name: string, { route, wake }: CallOptions, stop: Stop): Promise<void> {
    const bus = this.#bus;
    const present = (): boolean => {
      if (bus.closed) throw bus.closed;
      if (!bus.connected) return false;
      const node = bus.table.node(route.node);
      if (node && node.stream !== route.stream && mustBeRemembered(route)) {
        throw new LogosError("provider_failed", `"${node.id}" has lost its record of this call.`);
      }
      if (node || wake) return node !== undefined;
      const expected = this.catalog.expected(route.node);
      if (expected?.failure) throw new LogosError("provider_failed", failureOf(expected));
      if (!expected) throw new LogosError("provider_failed", `The provider of ${name} has left.`);
      return false;
    };
    stop.check();
    while (!present()) {
      if (wake) await stop.race(wake());
      else await bus.changes.until(present, stop.signal);
    }
  }
}

function mustBeRemembered({ effect }: Route): boolean {
  return effect !== "read" && effect !== "idempotent";
}

export function isTransient(outcome: Outcome): boolean {
  return "error" in outcome && transient.includes(outcome.error.code);
}

/** The model reads this, and must not take it as leave to do the thing again. */
export function outcomeUnknown(why: string): Failure {
  return {
    code: "outcome_unknown",
    message: `${why} The call may or may not have taken effect. Check before you try it again.`,
  };
}

export function unwrap(outcome: Outcome): Json {
  if ("error" in outcome) throw toError(outcome.error);
  return outcome.result;
}
