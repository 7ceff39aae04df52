// Sends requests to sessions, for a client or for a parent session. A session has no row in the routing
// table, so `SessionCaller` asks the supervisor which worker runs it, and then calls that worker. If the
// harness ends or dies first, it asks again, and resends the request under the same id.

import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../protocol/async/backoff.ts";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { untilAborted } from "../../protocol/async/cancel-token.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { Bus, OnProgress } from "../../protocol/bus/bus.ts";
import type { Caller } from "../../protocol/calls/caller.ts";
import { hasErrorCode, isTransient } from "../../protocol/calls/outcomes.ts";
import { toFailure } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { sessionAddress, systemCalls, systemNodes } from "../../protocol/names.ts";
import { idleMs } from "./idle-timer.ts";
import type {
  HarnessLocation,
  RequestTarget,
  SentArgs,
  SessionArgs,
  WakeArgs,
} from "./requests.ts";
import { isSameHarness } from "./requests.ts";

export interface SessionCallOptions {
  /** Whether this request has been sent before. The default is false. */
  resent?: boolean;
  signal?: AbortSignal;
  onProgress?: OnProgress;
  /** Called just before each attempt is sent. */
  onReach?(): void;
}

/** A request that has not been answered, and the harness that it was last sent to. */
type OpenRequest = { sentTo?: HarnessLocation; earlier?: OpenRequest; isAnswered?: boolean };

/** What is known of one session. `last` is its newest request that keeps its place in the order. */
type Known = {
  location?: HarnessLocation;
  requests: number;
  usedAt: number;
  last?: OpenRequest;
  changes: ChangeSignal;
};

const maxKnownSessions = 20_000;
const longestPauseMs = 100;

export class SessionCaller {
  readonly #bus: Bus;
  readonly #caller: Caller;
  readonly #known = new BoundedMap<string, Known>(maxKnownSessions);

  constructor(bus: Bus, caller: Caller) {
    this.#bus = bus;
    this.#caller = caller;
  }

  /** Whether the session is known to have a harness. One with no request for `idleMs` has likely ended. */
  hasLocation(session: string): boolean {
    const { location, requests = 0, usedAt = 0 } = this.#known.get(session) ?? {};
    return location !== undefined && (requests > 0 || performance.now() - usedAt < idleMs);
  }

  /** Makes the next request ask the supervisor where the session is. */
  forget(session: string): void {
    const known = this.#known.get(session);
    if (known) known.location = undefined;
  }

  /** Sends a request, and waits for its answer. This never rejects: every error is an outcome. */
  async call(
    session: string,
    id: string,
    args: SessionArgs & RequestTarget,
    options: SessionCallOptions = {},
  ): Promise<Outcome> {
    const known = this.#known.get(session) ?? {
      requests: 0,
      usedAt: 0,
      changes: new ChangeSignal(),
    };
    if (!this.hasLocation(session)) known.location = undefined;
    this.#known.set(session, known);
    known.requests += 1;
    const own: OpenRequest = {};
    // A cancel or an undo must not wait behind the requests that it is to stop.
    if (!isUrgent(args))
      [own.earlier, known.last] = [known.requests > 1 ? known.last : undefined, own];
    try {
      return await this.#sendUntilAnswered(session, id, args, options, { known, own });
    } catch (error) {
      const message = `The call to ${sessionAddress(session)} was cancelled.`;
      return { error: options.signal?.aborted ? { code: "cancelled", message } : toFailure(error) };
    } finally {
      known.requests -= 1;
      known.usedAt = performance.now();
      own.isAnswered = true;
      own.earlier = openBefore(own);
      known.changes.fire();
    }
  }

  async #sendUntilAnswered(
    session: string,
    id: string,
    args: SessionArgs & RequestTarget,
    { signal, onProgress, onReach, resent = false }: SessionCallOptions,
    { known, own }: { known: Known; own: OpenRequest },
  ): Promise<Outcome> {
    const bus = this.#bus;
    const name = sessionAddress(session);
    const heard = bus.table.version;
    let { stream } = args;
    for (let failures = 0; ; failures += 1) {
      const location = await this.#locate(known, own, wakeArgsFor(session, args, resent), signal);
      const { worker, ...expects } = location;
      if (!bus.canReach(worker))
        await bus.changes.until(() => !!bus.closed || bus.connected, signal);
      signal?.throwIfAborted();
      if (bus.closed) throw bus.closed;

      // A resent request names the stream that it first went to. If that session has been removed, a
      // new one with the same name then refuses the request.
      if (!resent) stream = args.stream ?? expects.stream;
      const sent: SentArgs = { ...args, stream, expects, heard };
      onReach?.();
      const answer = bus
        .call(worker, { id, name, args: sent as Json }, onProgress)
        .catch((error): Outcome => ({ error: toFailure(error) }));
      own.sentTo = location;
      known.changes.fire();
      const outcome = await (signal ? untilAborted(answer, signal) : answer).catch((error) => {
        bus.cancel(worker, id);
        throw error;
      });
      if (!isTransient(outcome)) return outcome;

      own.sentTo = undefined;
      resent ||= !hasErrorCode(outcome, "no_recipient");
      if (!hasErrorCode(outcome, "link_lost") && isSameHarness(location, known.location))
        known.location = undefined;
      // The supervisor may name the same harness again, until it too has heard of its end.
      if (failures > 0) await sleep(backoffMs(failures, 1, longestPauseMs));
    }
  }

  /** Returns the session's location, once the request before this one has been sent there or answered. */
  async #locate(
    known: Known,
    own: OpenRequest,
    args: WakeArgs,
    signal?: AbortSignal,
  ): Promise<HarnessLocation> {
    for (;;) {
      const [{ location }, earlier] = [known, openBefore(own)];
      if (location && (!earlier || isSameHarness(location, earlier.sentTo))) return location;
      const { count } = known.changes;
      if (location) await known.changes.until(() => known.changes.count > count, signal);
      else {
        const answer = this.#caller.ask(systemNodes.supervisor, systemCalls.wake, args, { signal });
        known.location = (await answer) as HarnessLocation;
      }
    }
  }
}

function openBefore(request: OpenRequest): OpenRequest | undefined {
  while (request.earlier?.isAnswered) request.earlier = request.earlier.earlier;
  return request.earlier;
}

function isUrgent({ op }: SessionArgs): boolean {
  return op === "cancel" || op === "undo";
}

function wakeArgsFor(
  session: string,
  args: SessionArgs & RequestTarget,
  resent: boolean,
): WakeArgs {
  const { op, stream, owner } = args;
  // Cancel and undo skip the admission queue. The running slots may all be taken by the sub-agents
  // that they need to stop.
  const urgent = isUrgent(args);
  const beginsTurn = op === "prompt" || op === "send";
  const mayCreate = beginsTurn && owner === undefined && (resent || stream === undefined);
  return { session, urgent, resent, mustExist: !mayCreate };
}
