import type { Bus, Report, Request } from "./bus.ts";
import { originOf } from "./call-id.ts";
import { CallWindow } from "./call-window.ts";
import { Catalog, failureOf, type Route } from "./catalog.ts";
import {
  type ErrorCode,
  type Failure,
  LogosError,
  messageOf,
  toError,
  toFailure,
} from "./errors.ts";
import { lostTouch } from "./exchange.ts";
import { type Json, toJson } from "./json.ts";
import type { Outcome } from "./messages.ts";
import { toolName } from "./names.ts";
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
  /** Where a caller with a transcript keeps the life of a provider that has none. */
  pin?: { incarnation: string | undefined; record(incarnation: string): Promise<void> };
}

/** How far one call has got, across its attempts. */
interface Sending {
  /** It may have reached its provider. */
  reached: boolean;
  incarnation?: string;
  unanswered?: Promise<Outcome>;
}

/** The attempt is known to have started nothing. */
const turnedAway: ErrorCode[] = ["no_recipient", "stopping"];
/** The attempt failed, but the call has not: it is sent again under the same id. */
const transient: ErrorCode[] = [...turnedAway, "link_lost"];

const releaseDelayMs = 20;

/** Parks a call while its provider is away, and retries it under the same id. */
export class Caller {
  readonly catalog: Catalog;
  readonly #bus: Bus;
  readonly #window = new CallWindow();
  /** For each caller, the providers that hold results for it, and the last call sent to each. */
  readonly #holders = new Map<string, Map<string, number>>();
  readonly #dueReleases = new Map<string, number>();

  constructor(bus: Bus) {
    this.#bus = bus;
    this.catalog = new Catalog(bus);
  }

  /** Never rejects: every way that a call can end is an outcome. */
  async call(request: Request, options: CallOptions): Promise<Outcome> {
    const { route, pin, resent = false } = options;
    const stop = new Stop(request, options.signal);
    const incarnation = pin?.incarnation;
    const sending: Sending = { reached: needsPin(route) ? !!incarnation : resent, incarnation };
    let leave: (() => void) | undefined;
    try {
      // Logos's own calls are let past, so that a cancel never waits behind what it would cancel.
      if (toolName.test(request.name))
        leave = await this.#window.enter(route.node, originOf(request.id).depth, stop.signal);
      for (;;) {
        await this.#park(request.name, options, stop);
        const seen = this.#bus.changes.count;
        const outcome = await this.#attempt(request, options, sending, stop);
        if (!isTransient(outcome)) return route.stream ? outcome : withinLimits(outcome, request);
        await this.#bus.changes.until(() => this.#bus.changes.count > seen, stop.signal);
      }
    } catch (error) {
      if (sending.reached) this.#bus.cancel(route.node, request.id);
      if (sending.unanswered) options.onAbandon?.(sending.unanswered);
      const failure = toFailure(error);
      const mayHaveActed = sending.reached && route.effect !== "read";
      return { error: mayHaveActed ? outcomeUnknown(failure.message) : failure };
    } finally {
      leave?.();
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

  async #attempt(
    request: Request,
    { route, pin, onProgress }: CallOptions,
    sending: Sending,
    stop: Stop,
  ): Promise<Outcome> {
    const life = this.#bus.table.node(route.node)?.incarnation;
    if (!life) return { error: toFailure(lostTouch(route.node)) };
    if (needsPin(route) && life !== sending.incarnation) {
      if (sending.reached) throw new LogosError("provider_failed", diedDuring(request.name));
      await pin?.record(life);
      sending.incarnation = life;
    }
    stop.check();
    const { reached, incarnation } = sending;
    sending.reached = true;
    this.#noteHolder(route.node, request.id);
    sending.unanswered = this.#bus
      .call(route.node, { ...request, incarnation, timeoutMs: stop.remainingMs() }, onProgress)
      .catch((error) => ({ error: toFailure(error) }));
    const outcome = await stop.race(sending.unanswered);
    sending.unanswered = undefined;
    if ("error" in outcome && turnedAway.includes(outcome.error.code)) sending.reached = reached;
    return outcome;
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
      if (!bus.connected && !bus.reaches(route.node)) return false;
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
      if (wake && bus.connected) await stop.race(wake());
      else await bus.changes.until(() => present() || (!!wake && bus.connected), stop.signal);
    }
  }
}

function mustBeRemembered({ effect }: Route): boolean {
  return effect !== "read" && effect !== "idempotent";
}

/** A provider with no stream remembers a call only while it lives, so no other life may be asked. */
function needsPin(route: Route): boolean {
  return route.stream === undefined && mustBeRemembered(route);
}

/** Nothing else holds a provider in another language to the limits of a transcript. */
function withinLimits(outcome: Outcome, { name }: Request): Outcome {
  if (!toolName.test(name)) return outcome;
  if ("error" in outcome) {
    return { error: { code: outcome.error.code, message: messageOf(outcome.error) } };
  }
  try {
    return { result: toJson(outcome.result, `The result of ${name}`) };
  } catch (error) {
    const { code, message } = toFailure(error);
    return { error: { code, message: `${message} The tool did run.` } };
  }
}

export function diedDuring(tool: string): string {
  return `The process running ${tool} died during the call.`;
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
