// The reliable way to make a call, which the harness, `ctx.call`, the API and the commands share.
// `Bus.call` makes one attempt, and `Caller.call` waits for the provider and retries under the same
// id. This class holds what a node's calls have in common, and `OutgoingCall` runs each one.
import { Deadlines } from "../async/deadlines.ts";
import type { Bus, Request } from "../bus/bus.ts";
import { mintCallId, uniqueId } from "../call-id.ts";
import type { Json } from "../json.ts";
import type { Outcome, RegistryVersion } from "../messages.ts";
import { systemCalls, systemNodes } from "../names.ts";
import { Catalog, type Route } from "../routing/catalog.ts";
import { InFlightLimiter } from "./in-flight-limiter.ts";
import { unwrap } from "./outcomes.ts";
import { type CallerOptions, OutgoingCall, type OutgoingCallDeps } from "./outgoing-call.ts";
import { ReleaseTracker } from "./release-tracker.ts";

interface AskOptions {
  signal?: AbortSignal;
  /** The call's deadline, in milliseconds. The default is none. */
  timeoutMs?: number;
  /** Waits for the node even if no supervisor expects it. The default is false. */
  awaited?: boolean;
}

export class Caller {
  readonly catalog: Catalog;
  readonly #bus: Bus;
  readonly #releases: ReleaseTracker;
  readonly #callDeps: OutgoingCallDeps;
  /** The limiters of each provider, by depth of nesting. */
  readonly #limiters = new Map<string, InFlightLimiter[]>();
  /** The count of the bus's changes when each dormant node was last woken. */
  readonly #wokenAt = new Map<string, number>();

  /** With `shared`, this caller uses that one's catalog and timer, and its releases go in the same batches. */
  constructor(bus: Bus, shared?: Caller) {
    this.#bus = bus;
    this.catalog = shared?.catalog ?? new Catalog(bus);
    this.#releases = shared ? shared.#releases : new ReleaseTracker(bus);
    this.#callDeps = {
      bus,
      catalog: this.catalog,
      releases: this.#releases,
      deadlines: shared ? shared.#callDeps.deadlines : new Deadlines((call) => call.timeOut()),
      limiterFor: (node, depth) => this.#limiterFor(node, depth),
      wakeDormant: (node) => this.#wakeDormant(node),
      requestIsolation: (request, options) =>
        this.ask(systemNodes.supervisor, systemCalls.trial, request, options),
    };
  }

  /** The version of this node's copy of the routing table. */
  get registryVersion(): RegistryVersion {
    return this.#bus.table.version;
  }

  /** Makes a call. This never rejects: every way that a call can end is an outcome. */
  call(request: Request, options: CallerOptions): Promise<Outcome> {
    const call = new OutgoingCall(this.#callDeps, request, options);
    return options.route.reconcileAfterMs === undefined ? call.run() : runReconciling(call);
  }

  /** Makes a call that is harmless to repeat, under a new id. Returns its result, or throws. */
  async ask(
    node: string,
    name: string,
    args: Json,
    { signal, timeoutMs, awaited }: AskOptions = {},
  ): Promise<Json> {
    const route = { node, effect: "read" } as const;
    return unwrap(
      await this.withNewId((id) =>
        this.call({ id, name, args, timeoutMs }, { route, signal, awaited }),
      ),
    );
  }

  /** Gives `work` an id for calls that are harmless to repeat, and that leave nothing to release. */
  async withNewId<T>(work: (id: string) => Promise<T>): Promise<T> {
    const caller = uniqueId();
    try {
      return await work(mintCallId(caller, 1));
    } finally {
      this.#releases.forget(caller);
    }
  }

  /** Cancels a call that an earlier process may have sent. */
  cancel({ node }: Route, id: string): void {
    this.#bus.cancel(node, id);
  }

  /** Lets providers drop the results of `caller` up to `upTo`. Releases are sent in batches. */
  release(caller: string, upTo: number): void {
    this.#releases.release(caller, upTo);
  }

  /** Sends the batch of releases now. */
  flushReleases(): void {
    this.#releases.flush();
  }

  /** Each depth has its own limiter. Otherwise calls could take every slot that their nested calls need. */
  #limiterFor(node: string, depth: number): InFlightLimiter {
    const limiters = this.#limiters.get(node) ?? [];
    if (!limiters[depth]) this.#limiters.set(node, limiters);
    limiters[depth] ??= new InFlightLimiter(node);
    return limiters[depth];
  }

  /** Asks the supervisor again after each change on the bus, since a request may have been lost. */
  #wakeDormant(node: string): void {
    const { count } = this.#bus.changes;
    if (this.#wokenAt.get(node) === count) return;
    this.#wokenAt.set(node, count);
    const request = { id: mintCallId(uniqueId(), 1), name: systemCalls.wake, args: { node } };
    this.#bus.call(systemNodes.supervisor, request).catch(() => {});
  }
}

/** How often a call in doubt is sent again. The first time may only wait for a run that has timed out, so it takes two. */
const maxReconcilingAttempts = 2;

async function runReconciling(first: OutgoingCall): Promise<Outcome> {
  for (let [call, attempts] = [first, 0]; ; attempts += 1) {
    const outcome = await call.run();
    const next = attempts < maxReconcilingAttempts && call.askingAgain(outcome);
    if (!next) return outcome;
    call = next;
  }
}
