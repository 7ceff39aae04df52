// One call from its caller's side, across all its attempts. `Caller.call` creates one and runs it.
// The call waits while its provider is away, and is sent again under the same id after a lost link.
// Once it may have reached a provider, it goes only to a process that would recognise that id.

import { setMaxListeners } from "node:events";
import { CancelToken, untilAborted } from "../async/cancel-token.ts";
import { type Deadlines, maxTimeoutMs } from "../async/deadlines.ts";
import type { Bus, OnProgress, Request } from "../bus/bus.ts";
import { linkLost } from "../bus/rpc-channel.ts";
import { type CallOrigin, originOf } from "../call-id.ts";
import { type ErrorCode, type Failure, LogosError, messageOf, toFailure } from "../errors.ts";
import { isHookName } from "../hooks.ts";
import type { Json } from "../json.ts";
import { toJson } from "../json.ts";
import type { Outcome } from "../messages.ts";
import { systemCalls, toolNamePattern } from "../names.ts";
import {
  type Catalog,
  type Destination,
  describeNodeFailure,
  type Route,
} from "../routing/catalog.ts";
import type { InFlightLimiter } from "./in-flight-limiter.ts";
import {
  approvalRequired,
  diedDuring,
  hasErrorCode,
  isTransient,
  outcomeUnknown,
  wasNotAccepted,
} from "./outcomes.ts";
import { PoisonCallTracker, type RequestIsolation } from "./poison-call-tracker.ts";
import { blockerIn, isReconcilingReport, queuedIn } from "./queue-report.ts";
import type { ReleaseTracker } from "./release-tracker.ts";

export interface CallerOptions {
  route: Route;
  /** Whether an earlier process may already have sent this call. The default is false. */
  resent?: boolean;
  signal?: AbortSignal;
  /** Cancels the call as `signal` does, at less cost. It must not outlive the call by long. */
  cancelToken?: CancelToken;
  onProgress?: OnProgress;
  /** Called when the provider asks the tool's `reconcile` about the call. */
  onReconcile?(): void;
  /** Receives the provider's answer, still to come, when the caller stops waiting for it. */
  onAbandon?(late: Promise<Outcome>): void;
  /**
   * Called with `true` just before each attempt is sent, which it can prevent by throwing. Called
   * with `false` when the attempts so far are known to have reached nobody.
   */
  onReach?(mayHaveReached: boolean): void;
  /** Called when the call is sent to a later process of a provider that it may have reached before. */
  onResend?(): void;
  /** Returns an attempt's arguments, if they are not to be kept between attempts. */
  argsFor?(): Json;
  /** Waits for the provider even if no supervisor expects it. The default is false. */
  awaited?: boolean;
  /**
   * Stores where the call goes, if `route` does not say: another provider, or one incarnation of it.
   * `record` must commit the destination, and `sent` is the one that an earlier process committed.
   */
  destinationLog?: { sent?: Destination; record(destination: Destination): Promise<void> };
}

export interface OutgoingCallDeps {
  bus: Bus;
  catalog: Catalog;
  releases: ReleaseTracker;
  deadlines: Deadlines<OutgoingCall>;
  limiterFor(node: string, depth: number): InFlightLimiter;
  wakeDormant(node: string): void;
  requestIsolation: RequestIsolation;
}

/** Unless a call is a `read`, its provider answers with these only if the tool had not begun. */
const notBegunCodes: ErrorCode[] = ["cancelled", "timeout"];
/** How long a provider has to confirm that an abandoned call never left its queue. */
const confirmationMs = 1000;

export class OutgoingCall {
  readonly #deps: OutgoingCallDeps;
  readonly #request: Request;
  readonly #options: CallerOptions;
  readonly #origin: CallOrigin;
  /** Whether this calls a tool, and not one of Logos's own capabilities. */
  readonly #isTool: boolean;
  readonly #token = new CancelToken();
  /** Where the next attempt goes. */
  #route: Route;
  /** The destination in the caller's transcript, which is where its replacement would resend the call. */
  #recorded: Destination;
  #mayHaveReached: boolean;
  #wasAnswered = false;
  /** The first incarnation that the call may have reached, if this process sent it there. */
  #firstIncarnation: string | undefined;
  /** The answer to the attempt that is in flight. */
  #pendingAnswer: Promise<Outcome> | undefined;
  /** Whether the provider last reported this attempt as waiting in a queue. */
  #isQueued = false;
  /** What that report said was delaying the queue. */
  #blocker: string | undefined;
  /** Created when the call first loses its link to a provider. */
  #poisonTracker: PoisonCallTracker | undefined;

  constructor(deps: OutgoingCallDeps, request: Request, options: CallerOptions) {
    const { route, incarnation } = options.destinationLog?.sent ?? { route: options.route };
    this.#deps = deps;
    this.#request = request;
    this.#options = options;
    this.#origin = originOf(request.id);
    this.#isTool = toolNamePattern.test(request.name);
    this.#route = route;
    this.#recorded = { route, incarnation };
    this.#mayHaveReached = needsOneIncarnation(route)
      ? incarnation !== undefined
      : options.resent === true;
  }

  /**
   * Returns the call that asks the provider again, if this one ended in doubt and the provider can reconcile.
   * A call that was cancelled is left as it is, and so is one whose provider has failed.
   */
  askingAgain(outcome: Outcome): OutgoingCall | undefined {
    const { signal, cancelToken, destinationLog } = this.#options;
    const { reconcileAfterMs } = this.#route;
    const isCancelled = signal?.aborted || cancelToken?.reason;
    const mayHelp = this.#wasAnswered || this.#token.reason?.code === "timeout";
    if (
      reconcileAfterMs === undefined ||
      !hasErrorCode(outcome, "outcome_unknown") ||
      isCancelled ||
      !mayHelp
    )
      return undefined;
    const { timeoutMs } = this.#request;
    const request = {
      ...this.#request,
      timeoutMs: timeoutMs && Math.min(timeoutMs + reconcileAfterMs, maxTimeoutMs),
    };
    const log = destinationLog && { ...destinationLog, sent: undefined };
    return new OutgoingCall(this.#deps, request, {
      ...this.#options,
      route: this.#route,
      resent: true,
      destinationLog: log,
    });
  }

  /** Nothing is awaited on the usual path to the socket, so calls are sent in the order made. */
  async run(): Promise<Outcome> {
    const { bus, deadlines, limiterFor } = this.#deps;
    const token = this.#token;
    const stopListening = this.#options.signal && this.#cancelOn(this.#options.signal);
    this.#options.cancelToken?.onAbort(() => this.#cancel());
    let acquired: InFlightLimiter | undefined;
    deadlines.set(this, this.#request.timeoutMs);
    try {
      // Logos's own calls skip the limiter, so that a cancel never waits behind what it cancels.
      const limiter = this.#isTool ? limiterFor(this.#route.node, this.#origin.depth) : undefined;
      const untilSlotIsFree = limiter?.acquire(token);
      if (untilSlotIsFree) await untilSlotIsFree;
      acquired = limiter;
      for (;;) {
        token.throwIfAborted();
        while (!this.#findProvider())
          await bus.changes.until(() => this.#findProvider(), token.signal);
        const tracker = this.#poisonTracker;
        if (tracker && (await tracker.waitForIsolation(this.#route.node, token.signal))) continue;

        const changesBefore = bus.changes.count;
        const incarnation = bus.table.node(this.#route.node)?.incarnation;
        const outcome = await this.#attempt(incarnation);
        this.#wasAnswered = !isTransient(outcome);
        if (this.#wasAnswered) return this.#applyLimits(outcome);

        const mayKillProvider = this.#isTool || isHookName(this.#request.name);
        if (incarnation && mayKillProvider && !wasNotAccepted(outcome))
          this.#countLoss(incarnation);
        // Another attempt would fail in the same way until something changes on the bus.
        await bus.changes.until(() => bus.changes.count > changesBefore, token.signal);
      }
    } catch (error) {
      this.#abandon();
      const neverRan = this.#isQueued && (await this.#confirmNeverLeftQueue());
      return { error: this.#explain(toFailure(error), neverRan) };
    } finally {
      this.#poisonTracker?.endIsolation();
      acquired?.release();
      deadlines.clear(this);
      stopListening?.();
    }
  }

  timeOut(): void {
    const { name, timeoutMs } = this.#request;
    const message = `The call to ${name} had no answer within ${timeoutMs} ms.`;
    this.#token.abort(new LogosError("timeout", message));
  }

  #cancel(): void {
    const { name } = this.#request;
    this.#token.abort(new LogosError("cancelled", `The call to ${name} was cancelled.`));
  }

  /** Cancels the call when `signal` aborts. Returns the function that stops listening. */
  #cancelOn(signal: AbortSignal): () => void {
    const cancel = (): void => this.#cancel();
    if (signal.aborted) cancel();
    // One signal may cover any number of calls, which Node would report as a leak.
    setMaxListeners(0, signal);
    signal.addEventListener("abort", cancel);
    return () => signal.removeEventListener("abort", cancel);
  }

  /** Updates the route, and returns whether its provider is present. Throws if it never will be. */
  #findProvider(): boolean {
    const { bus, catalog, wakeDormant } = this.#deps;
    const { name } = this.#request;
    if (bus.closed) throw bus.closed;
    if (this.#isTool) this.#reroute();
    const route = this.#route;
    if (!bus.connected && !bus.canReach(route.node)) return false;
    const node = bus.table.node(route.node);
    if (node && node.stream !== route.stream && isUnsafeToRepeat(route)) {
      throw new LogosError("provider_failed", `"${node.id}" has lost its record of this call.`);
    }
    if (node || this.#options.awaited) return node !== undefined;
    const expected = catalog.expected(route.node);
    if (expected?.failure) throw new LogosError("provider_failed", describeNodeFailure(expected));
    if (expected?.onDemand && name !== systemCalls.settle) wakeDormant(expected.id);
    if (expected) return false;
    if (bus.table.dependency(name) === "closed") throw catalog.unknownToolError(name);
    throw new LogosError("provider_failed", `The provider of ${name} has left.`);
  }

  /**
   * Routes the call to whichever node now provides its name. A call that may have reached a provider
   * stays with that provider, unless it is a `read` and the provider will not be back.
   */
  #reroute(): void {
    const { catalog } = this.#deps;
    const { node, stream, effect } = this.#route;
    if (this.#mayHaveReached && (effect !== "read" || catalog.isPresentOrExpected(node))) return;
    const now = catalog.route(this.#request.name);
    if (!now || (now.node === node && now.stream === stream && now.effect === effect)) return;
    this.#route = now;
    this.#mayHaveReached = false;
  }

  /** Sends the call once, to this incarnation of its provider, and waits for the answer. */
  async #attempt(incarnation: string | undefined): Promise<Outcome> {
    const { destinationLog, onReach } = this.#options;
    const route = this.#route;
    if (route.approval && !this.#request.approved) throw approvalRequired(this.#request);
    if (!incarnation) return { error: toFailure(linkLost(route.node)) };

    // Record a new destination before sending, so that a later process asks the same provider. If the
    // call may have reached the old one, `#explain` turns the error below into `outcome_unknown`.
    const destination = {
      route,
      incarnation: needsOneIncarnation(route) ? incarnation : undefined,
    };
    if (destination.incarnation !== this.#recorded.incarnation || route !== this.#recorded.route) {
      if (this.#mayHaveReached)
        throw new LogosError("provider_failed", diedDuring(this.#request.name));
      await destinationLog?.record(destination);
      this.#recorded = destination;
    }

    this.#token.throwIfAborted();
    onReach?.(true);
    const hadReached = this.#mayHaveReached;
    if (!hadReached) this.#firstIncarnation = incarnation;
    if ((this.#firstIncarnation ?? incarnation) !== incarnation) this.#options.onResend?.();
    this.#mayHaveReached = true;
    this.#pendingAnswer = this.#send().then(
      (answer) =>
        this.#firstIncarnation === incarnation ? answer : fromLaterIncarnation(answer, route),
      (error) => ({ error: toFailure(error) }),
    );
    const outcome = await this.#token.race(this.#pendingAnswer);

    this.#pendingAnswer = undefined;

    if (wasNotAccepted(outcome)) {
      this.#mayHaveReached = hadReached;
      if (!hadReached) onReach?.(false);
    }
    return outcome;
  }

  #send(): Promise<Outcome> {
    const { bus, deadlines, releases } = this.#deps;
    const { argsFor, onProgress, onReconcile } = this.#options;

    const { node } = this.#route;
    const { incarnation } = this.#recorded;
    releases.track(node, this.#origin);

    const args = argsFor?.() ?? this.#request.args;
    const timeoutMs = deadlines.remainingMs(this);
    this.#isQueued = false;
    return bus.call(node, { ...this.#request, args, timeoutMs, incarnation }, (data) => {
      const isQueued = queuedIn(data);
      if (isReconcilingReport(data)) onReconcile?.();
      else if (isQueued === undefined) onProgress?.(data);
      else [this.#isQueued, this.#blocker] = [isQueued, blockerIn(data)];
    });
  }

  #countLoss(incarnation: string): void {
    const { bus, requestIsolation } = this.#deps;
    this.#poisonTracker ??= new PoisonCallTracker(this.#request, bus.table, requestIsolation);
    this.#poisonTracker.countLoss(incarnation, this.#isQueued);
  }

  /** Applies a transcript's limits to the answer of a provider with no stream, which nothing else does. */
  #applyLimits(outcome: Outcome): Outcome {
    if (this.#route.stream || !this.#isTool) return outcome;
    if ("error" in outcome) {
      return { error: { code: outcome.error.code, message: messageOf(outcome.error) } };
    }
    try {
      return { result: toJson(outcome.result, `The result of ${this.#request.name}`) };
    } catch (error) {
      const { code, message } = toFailure(error);
      return { error: { code, message: `${message} The tool did run.` } };
    }
  }

  #abandon(): void {
    if (this.#mayHaveReached) this.#deps.bus.cancel(this.#route.node, this.#request.id);
    if (this.#pendingAnswer) this.#options.onAbandon?.(this.#pendingAnswer);
  }

  /** A queued call can begin just as it is abandoned, so only the provider's answer shows it did not. */
  async #confirmNeverLeftQueue(): Promise<boolean> {
    if (!this.#pendingAnswer) return false;
    const deadline = AbortSignal.timeout(confirmationMs);
    const answer = await untilAborted(this.#pendingAnswer, deadline).catch(() => undefined);
    return !!answer && hasErrorCode(answer, ...notBegunCodes);
  }

  /** Adds to the failure of an abandoned call whether the call may have had its effect. */
  #explain(failure: Failure, neverRan: boolean): Failure {
    if (neverRan) {
      const waited = "It was still waiting for its turn, so it did not run.";
      const message = [failure.message, waited, this.#blocker ?? []].flat().join(" ");
      return { ...failure, message };
    }
    const mayHaveActed = this.#mayHaveReached && this.#route.effect !== "read";
    return mayHaveActed ? outcomeUnknown(failure.message) : failure;
  }
}

function isUnsafeToRepeat({ effect }: Route): boolean {
  return effect !== "read" && effect !== "idempotent";
}

/** A provider with no stream forgets its calls when it dies, so only one incarnation may be asked. */
function needsOneIncarnation(route: Route): boolean {
  return route.stream === undefined && isUnsafeToRepeat(route);
}

/**
 * Corrects an answer from a later incarnation than the first that the call may have reached. That
 * provider has no record of an interrupted call which may run again. An `idempotent` call may have
 * had its effect, and any may have made nested calls, so a refusal does not show that it never ran.
 * An `outward` call needs no correction, because its provider recorded `started`.
 */
function fromLaterIncarnation(outcome: Outcome, { effect }: Route): Outcome {
  if (effect === "read" || effect === "outward" || !("error" in outcome)) return outcome;
  const { code, message } = outcome.error;
  if (notBegunCodes.includes(code))
    return { error: outcomeUnknown("The call was interrupted, and was not run again.") };
  const refused = code === "missing_need" || code === "unknown_tool";
  if (effect !== "idempotent" || !refused) return outcome;
  return { error: outcomeUnknown(`The call was interrupted, and now ${message}`) };
}
