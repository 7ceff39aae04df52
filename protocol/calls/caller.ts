import { setMaxListeners } from "node:events";
import { BoundedMap } from "../async/bounded-map.ts";
import { CancelToken, Deadlines, untilAborted } from "../async/cancel-token.ts";
import type { Bus, OnProgress, Request } from "../bus/bus.ts";
import { linkLost } from "../bus/rpc-channel.ts";
import { type CallOrigin, mintCallId, originOf, uniqueId } from "../call-id.ts";
import {
  type ErrorCode,
  type Failure,
  LogosError,
  messageOf,
  toError,
  toFailure,
} from "../errors.ts";
import { type Json, toJson } from "../json.ts";
import type { NodeRow, Outcome, RegistryVersion } from "../messages.ts";
import { systemCalls, systemNodes, toolNamePattern } from "../names.ts";
import { Catalog, describeNodeFailure, type Route } from "../routing/catalog.ts";
import { InFlightLimiter } from "./in-flight-limiter.ts";
import { PoisonCallTracker } from "./poison-call-tracker.ts";
import { blockerIn, queuedIn } from "./queue-report.ts";

export interface CallerOptions {
  route: Route;
  /** An earlier process may already have sent this call. */
  resent?: boolean;
  signal?: AbortSignal;
  onProgress?: OnProgress;
  /** Given the provider's answer, still to come, when the caller stops waiting for it. */
  onAbandon?(late: Promise<Outcome>): void;
  /**
   * Told `true` just before each attempt goes out, which it prevents by throwing, and `false` when
   * the attempts so far are known to have reached nobody.
   */
  onReach?(mayHaveReached: boolean): void;
  /** Gives each attempt its arguments, if they depend on the node that it is about to go to. */
  argsFor?(node: NodeRow | undefined, resent: boolean): Json;
  /** Brings back a provider that is started on demand. `signal` aborts when the call is given up. */
  wake?(waking: { signal: AbortSignal; resent: boolean }): Promise<unknown>;
  /** Where a caller with a transcript keeps any destination that `route` does not tell. */
  pin?: { sent: Destination | undefined; record(destination: Destination): Promise<void> };
}

type AskOptions = { signal?: AbortSignal; timeoutMs?: number; awaited?: boolean };

/** Whom a call is given to. A provider with no stream is known by its life as well. */
export type Destination = { route: Route; incarnation?: string };

/** How far one call has got, across its attempts. */
interface Sending extends Destination {
  request: Request;
  origin: CallOrigin;
  stop: CancelToken;
  /** It may have reached its provider. */
  reached: boolean;
  /** The life of the provider that it may first have reached, if this process sent it there. */
  firstLife?: string;
  /** The route that a later process would take the call to have gone by. */
  recorded: Route;
  unanswered?: Promise<Outcome>;
  /** The provider's last report on this attempt said that it is waiting in a queue. */
  queued: boolean;
  /** What that report said was holding the queue up. */
  blocker?: string;
  /** Some attempt found its provider, even if it was then turned away. */
  delivered: boolean;
}

type Held = { first: number; last: number };

/** The attempt is known to have started nothing. */
const turnedAway: ErrorCode[] = ["no_recipient", "stopping"];
/** The attempt failed, but the call has not: it is sent again under the same id. */
const transient: ErrorCode[] = [...turnedAway, "link_lost"];
/** A provider gives these for a call that may change things only if the tool had not begun. */
const stoppedEarly: ErrorCode[] = ["cancelled", "timeout"];

/** Each release wakes its provider, and is an entry in its stream. */
const releaseDelayMs = 250;
/** How long a provider has to confirm that a call which was given up on never left its queue. */
const confirmationMs = 1000;
/** A plugin calls on behalf of any number of callers, some of which die before they release. */
const maxTrackedCallers = 10_000;

/** Parks a call while its provider is away, and retries it under the same id. */
export class Caller {
  readonly catalog: Catalog;
  readonly #bus: Bus;
  /** One for each depth, or calls could hold every place that their own nested calls need. */
  readonly #windows = new Map<string, InFlightLimiter[]>();
  readonly #deadlines = new Deadlines<Sending>(({ request: { name, timeoutMs }, stop }) =>
    stop.abort(
      new LogosError("timeout", `The call to ${name} had no answer within ${timeoutMs} ms.`),
    ),
  );
  /** For each caller, the providers that hold results for it, and the calls sent to each. */
  readonly #holders = new BoundedMap<string, Map<string, Held>>(maxTrackedCallers);
  /** When each dormant node was last asked for, as a count of the bus's changes. */
  readonly #woken = new Map<string, number>();
  readonly #dueReleases = new Map<string, number>();

  constructor(bus: Bus) {
    this.#bus = bus;
    this.catalog = new Catalog(bus);
  }

  /** How far this node has heard the supply events. */
  get registryVersion(): RegistryVersion {
    return this.#bus.table.version;
  }

  /** Never rejects: every way that a call can end is an outcome. */
  async call(request: Request, options: CallerOptions): Promise<Outcome> {
    const { route, incarnation } = options.pin?.sent ?? { route: options.route };
    const reached = needsPin(route) ? incarnation !== undefined : options.resent === true;
    const [origin, stop] = [originOf(request.id), new CancelToken()];
    const sending: Sending = {
      request,
      origin,
      stop,
      route,
      recorded: route,
      incarnation,
      reached,
      firstLife: undefined,
      unanswered: undefined,
      queued: false,
      blocker: undefined,
      delivered: options.resent === true,
    };
    const unlink = options.signal && cancelAt(options.signal, sending);
    const isTool = toolNamePattern.test(request.name);
    let window: InFlightLimiter | undefined;
    let suspicion: PoisonCallTracker | undefined;
    this.#deadlines.set(sending, request.timeoutMs);
    try {
      // Logos's own calls are let past, so that a cancel never waits behind what it would cancel.
      const line = isTool ? this.#windowOf(route.node, origin.depth) : undefined;
      const full = line?.acquire(stop);
      if (full) await full;
      window = line;
      // Nothing is awaited on the usual way to the socket, so calls go out in the order of asking.
      for (;;) {
        stop.throwIfAborted();
        if (!this.#isPresent(sending, options)) await this.#park(sending, options);
        if (suspicion && (await suspicion.awaitTurn(sending.route.node, stop.signal))) continue;
        const seen = this.#bus.changes.count;
        const life = this.#bus.table.node(sending.route.node)?.incarnation;
        const outcome = await this.#attempt(sending, options, life);
        if (!isTransient(outcome)) {
          return sending.route.stream ? outcome : withinLimits(outcome, request);
        }
        if (life && isTool && !wasTurnedAway(outcome)) {
          suspicion ??= new PoisonCallTracker(request, this.#bus, this);
          suspicion.lostWith(life, sending.queued);
        }
        await this.#bus.changes.until(() => this.#bus.changes.count > seen, stop.signal);
      }
    } catch (error) {
      if (sending.reached) this.#bus.cancel(sending.route.node, request.id);
      if (sending.unanswered) options.onAbandon?.(sending.unanswered);
      const failure = toFailure(error);
      if (sending.queued && (await neverLeftQueue(sending))) {
        const waited = "It was still waiting for its turn, so it did not run.";
        const message = [failure.message, waited, sending.blocker ?? []].flat().join(" ");
        return { error: { ...failure, message } };
      }
      const mayHaveActed = sending.reached && sending.route.effect !== "read";
      return { error: mayHaveActed ? outcomeUnknown(failure.message) : failure };
    } finally {
      suspicion?.end();
      window?.release();
      this.#deadlines.clear(sending);
      unlink?.();
    }
  }

  /**
   * For a call that needs no id of its own, because it is harmless to repeat. A node that is
   * `awaited` is waited for even if no supervisor expects it.
   */
  async ask(
    node: string,
    name: string,
    args: Json,
    { signal, timeoutMs, awaited }: AskOptions = {},
  ): Promise<Json> {
    const caller = uniqueId();
    const request = { id: mintCallId(caller, 1), name, args, timeoutMs };
    const { table, changes } = this.#bus;
    const comes = (): Promise<void> =>
      changes.until(() => !!(this.#bus.closed ?? table.node(node)), signal);
    const route = { node, effect: "read" } as const;
    const outcome = await this.call(request, { route, signal, wake: awaited ? comes : undefined });
    this.#holders.delete(caller);
    return unwrap(outcome);
  }

  /** For a call that an earlier process may have sent. */
  cancel({ node }: Route, id: string): void {
    this.#bus.cancel(node, id);
  }

  /** Lets providers drop the results of `caller` up to `upTo`. Releases are sent in batches. */
  release(caller: string, upTo: number): void {
    if (!this.#holders.has(caller)) return;
    if (this.#dueReleases.size === 0)
      setTimeout(() => this.flushReleases(), releaseDelayMs).unref();
    this.#dueReleases.set(caller, upTo);
  }

  flushReleases(): void {
    for (const [caller, upTo] of this.#dueReleases) {
      const holders = this.#holders.get(caller);
      for (const [node, { first, last }] of holders ?? []) {
        if (first > upTo) continue;
        this.#bus.release(node, caller, upTo);
        if (last <= upTo) holders?.delete(node);
      }
      if (holders?.size === 0) this.#holders.delete(caller);
    }
    this.#dueReleases.clear();
  }

  #windowOf(node: string, depth: number): InFlightLimiter {
    const windows = this.#windows.get(node) ?? [];
    if (!windows[depth]) this.#windows.set(node, windows);
    windows[depth] ??= new InFlightLimiter(node);
    return windows[depth];
  }

  async #attempt(
    sending: Sending,
    { pin, onProgress, onReach, argsFor }: CallerOptions,
    life: string | undefined,
  ): Promise<Outcome> {
    const { route, request, stop } = sending;
    if (route.approval && !request.approved) throw approvalRequired(request);
    if (!life) return { error: toFailure(linkLost(route.node)) };
    const pinned = needsPin(route) ? life : undefined;
    if (pinned !== sending.incarnation || route !== sending.recorded) {
      if (sending.reached) throw new LogosError("provider_failed", diedDuring(request.name));
      await pin?.record({ route, incarnation: pinned });
      Object.assign(sending, { recorded: route, incarnation: pinned });
    }
    stop.throwIfAborted();
    onReach?.(true);
    const { reached, incarnation } = sending;
    if (!reached) sending.firstLife = life;
    sending.reached = true;
    this.#noteHolder(route.node, sending.origin);
    const { id, name, session, approved } = request;
    const args = argsFor?.(this.#bus.table.node(route.node), sending.delivered) ?? request.args;
    const timeoutMs = this.#deadlines.remainingMs(sending);
    const onReport: OnProgress = (data) => {
      const queued = queuedIn(data);
      if (queued === undefined) onProgress?.(data);
      else Object.assign(sending, { queued, blocker: blockerIn(data) });
    };
    sending.queued = false;
    sending.unanswered = this.#bus
      .call(route.node, { id, name, args, session, timeoutMs, approved, incarnation }, onReport)
      .then(
        (answer) => (sending.firstLife === life ? answer : fromLaterLife(answer, route)),
        asOutcome,
      );
    const outcome = await stop.race(sending.unanswered);
    sending.unanswered = undefined;
    sending.delivered ||= !("error" in outcome && outcome.error.code === "no_recipient");
    if (wasTurnedAway(outcome)) {
      sending.reached = reached;
      if (!reached) onReach?.(false);
    }
    return outcome;
  }

  #noteHolder(node: string, { caller, seq }: CallOrigin): void {
    const holders = this.#holders.get(caller) ?? new Map<string, Held>();
    if (holders.size === 0) this.#holders.set(caller, holders);
    const { first = seq, last = seq } = holders.get(node) ?? {};
    holders.set(node, { first: Math.min(seq, first), last: Math.max(seq, last) });
  }

  /** Throws if the provider will never be. */
  #isPresent(sending: Sending, { wake }: CallerOptions): boolean {
    const bus = this.#bus;
    const { name } = sending.request;
    if (bus.closed) throw bus.closed;
    if (toolNamePattern.test(name)) this.#rebind(name, sending);
    const { route } = sending;
    if (!bus.connected && !bus.canReach(route.node)) return false;
    const node = bus.table.node(route.node);
    if (node && node.stream !== route.stream && mustBeRemembered(route)) {
      throw new LogosError("provider_failed", `"${node.id}" has lost its record of this call.`);
    }
    if (node || wake) return node !== undefined;
    const expected = this.catalog.expected(route.node);
    if (expected?.failure) throw new LogosError("provider_failed", describeNodeFailure(expected));
    if (expected?.onDemand && name !== systemCalls.settle) this.#wake(expected.id);
    if (expected) return false;
    if (bus.table.dependency(name) === "closed") throw this.catalog.unknownToolError(name);
    throw new LogosError("provider_failed", `The provider of ${name} has left.`);
  }

  async #park(sending: Sending, options: CallerOptions): Promise<void> {
    const [bus, { stop }, { wake }] = [this.#bus, sending, options];
    const present = (): boolean => this.#isPresent(sending, options);
    while (!present()) {
      const waking = { signal: stop.signal, resent: sending.delivered };
      if (wake && bus.connected) await stop.race(wake(waking));
      else await bus.changes.until(() => present() || (!!wake && bus.connected), stop.signal);
    }
  }

  /** Asked again at each change, since the request or the supervisor may have been lost. */
  #wake(node: string): void {
    const { count } = this.#bus.changes;
    if (this.#woken.get(node) === count) return;
    this.#woken.set(node, count);
    const request = { id: mintCallId(uniqueId(), 1), name: systemCalls.wake, args: { node } };
    this.#bus.call(systemNodes.supervisor, request).catch(() => {});
  }

  /** A call that has reached nobody follows its name. One that may have stays with its provider. */
  #rebind(name: string, sending: Sending): void {
    const { node, stream, effect } = sending.route;
    if (sending.reached && (effect !== "read" || this.catalog.isPresentOrExpected(node))) return;
    const now = this.catalog.route(name);
    if (!now || (now.node === node && now.stream === stream && now.effect === effect)) return;
    Object.assign(sending, { route: now, reached: false });
  }
}

/** Returns the function that stops listening. */
function cancelAt(signal: AbortSignal, { request, stop }: Sending): () => void {
  const cancel = (): void =>
    stop.abort(new LogosError("cancelled", `The call to ${request.name} was cancelled.`));
  if (signal.aborted) cancel();
  // One signal may cover any number of calls, which Node would take for a leak.
  setMaxListeners(0, signal);
  signal.addEventListener("abort", cancel);
  return () => signal.removeEventListener("abort", cancel);
}

/** A call can begin just as its caller gives up, so only the provider's answer shows it did not. */
async function neverLeftQueue({ unanswered }: Sending): Promise<boolean> {
  if (!unanswered) return false;
  const deadline = AbortSignal.timeout(confirmationMs);
  const answer = await untilAborted(unanswered, deadline).catch(() => undefined);
  return !!answer && "error" in answer && stoppedEarly.includes(answer.error.code);
}

function asOutcome(error: unknown): Outcome {
  return { error: toFailure(error) };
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
  if (!toolNamePattern.test(name)) return outcome;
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

export function approvalRequired({ id, name }: Request): LogosError {
  const advice =
    originOf(id).depth > 0
      ? "A tool may call it only in a call that was approved, so mark that tool for approval too."
      : "Give it with `logos call --approved`, or with { approved: true }.";
  return new LogosError("approval_required", `${name} needs approval, and did not run. ${advice}`);
}

/**
 * An interrupted call that may run again leaves no record of its own that stands. An `idempotent` one
 * may have had its effect, and any may have made calls, so a refusal does not show that it never ran.
 */
function fromLaterLife(outcome: Outcome, { effect }: Route): Outcome {
  if (effect === "read" || effect === "outward" || !("error" in outcome)) return outcome;
  const { code, message } = outcome.error;
  if (stoppedEarly.includes(code))
    return { error: outcomeUnknown("The call was interrupted, and was not run again.") };
  const refused = code === "missing_need" || code === "unknown_tool";
  if (effect !== "idempotent" || !refused) return outcome;
  return { error: outcomeUnknown(`The call was interrupted, and now ${message}`) };
}

function wasTurnedAway(outcome: Outcome): boolean {
  return "error" in outcome && turnedAway.includes(outcome.error.code);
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
