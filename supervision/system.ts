import type { Bus } from "../protocol/bus.ts";
import { mintCallId, uniqueId } from "../protocol/call-id.ts";
import { Caller } from "../protocol/caller.ts";
import { LogosError, toError } from "../protocol/errors.ts";
import type { ExpectedNode, Snapshot } from "../protocol/messages.ts";
import {
  sessionAddress,
  systemCalls,
  systemNodes,
  systemTopics,
  toolName,
} from "../protocol/names.ts";
import { Pulse } from "../protocol/pulse.ts";
import type { ChildPlan } from "./child.ts";
import { Children } from "./children.ts";
import type { Claim } from "./claim.ts";
import type { Home } from "./home.ts";
import type { ProcessId } from "./process-id.ts";

/** The processes that make up a system. The runtime derives it from a config. */
export interface SystemPlan {
  router(input: () => { token: string; generation: number; inherited: Snapshot }): ChildPlan;
  /** The observer, the model and the plugins. */
  residents: ChildPlan[];
  harness(session: string): ChildPlan;
  /** Handed to each client that joins. */
  settings: { digest: string; callTimeoutMs: number };
}

const maxRunningSessions = 128;
const reviveAdvice =
  "It is tried again when Logos next starts, so after `logos down` if Logos is up.";

/** A claimed home with its processes: what the supervisor's statechart acts on. */
export class System {
  /** Fires when a child or the routing table changes. */
  readonly changes = new Pulse();
  readonly children: Children;
  readonly bus: Bus;
  readonly plan: SystemPlan;
  readonly self: ProcessId;
  readonly #caller: Caller;
  readonly #home: Home;
  readonly #claim: Claim;
  #published = "";
  #publishedUrl: string | undefined;

  constructor(home: Home, claim: Claim, plan: SystemPlan, bus: Bus) {
    this.#home = home;
    this.#claim = claim;
    this.plan = plan;
    this.self = claim.self;
    this.bus = bus;
    this.#caller = new Caller(bus);
    this.children = new Children(({ type: _, ...news }) =>
      bus.publish("death" in news ? systemTopics.death : systemTopics.output, news),
    );
    this.children.changes.listen(() => this.changes.fire());
    bus.changes.listen(() => {
      for (const node of bus.table.nodes()) this.children.get(node.id)?.seenAs(node);
      this.changes.fire();
    });
  }

  /** Resolves once each child is running or has failed: one broken plugin stops nothing else. */
  async start(): Promise<void> {
    const { token, nextGeneration } = this.#claim;
    const router = this.plan.router(() => ({
      token,
      generation: nextGeneration(),
      inherited: this.bus.table.snapshot(),
    }));
    const started = [router, ...this.plan.residents].map((plan) => this.children.start(plan));
    await this.changes.until(() => started.every(({ running, ended }) => running || ended));
  }

  /** Keeps the home's record true. Throws once the system can no longer be reached. */
  publish(): void {
    if (this.bus.closed) throw this.bus.closed;
    if (!this.#claim.stands())
      throw new LogosError("not_running", `${this.#home.path} was removed.`);
    const router = this.children.get(systemNodes.router);
    if (router?.failure) {
      throw new LogosError("not_running", `The router has failed: ${router.failure.message}`);
    }
    const url = router?.context.report?.url;
    const children = this.children.all().flatMap(({ context }) => context.process ?? []);
    const record = { supervisor: this.self, url, children };
    const text = JSON.stringify(record);
    if (text === this.#published) return;
    try {
      this.#home.publish(record);
      this.#published = text;
      this.#publishedUrl = url;
    } catch (error) {
      // On a full disk, work that needs no new address can go on and report its own errors.
      if (url && url !== this.#publishedUrl) throw error;
    }
  }

  /** The residents, whether they are up or not, so that callers know whom to wait for. */
  expected(): ExpectedNode[] {
    return this.children.of("plugin", "model").map(({ context: { plan, offer }, failure }) => ({
      id: plan.id,
      provides: offer?.provides ?? [],
      stream: offer?.stream,
      failure: failure?.message,
    }));
  }

  warnings(): string[] {
    const warnings = this.children
      .all()
      .flatMap(({ context, failure }) =>
        failure ? `"${context.plan.id}" has failed: ${failure.message}\n${reviveAdvice}` : [],
      );
    for (const { id, provides } of this.expected()) {
      for (const { name } of provides) {
        const bound = this.bus.table.provider(name)?.id ?? id;
        if (bound === id || !toolName.test(name)) continue;
        warnings.push(`"${bound}" and "${id}" both offer ${name}. Calls go to "${bound}".`);
      }
    }
    return warnings;
  }

  /** Resolves once the session has a harness on the bus. */
  async wake(session: string, signal: AbortSignal): Promise<void> {
    const { children, changes, bus } = this;
    const id = sessionAddress(session);
    const hasRoom = (): boolean =>
      children.get(id) !== undefined || children.of("harness").length < maxRunningSessions;
    for (;;) {
      while (!hasRoom()) await changes.until(hasRoom, signal);
      signal.throwIfAborted();
      const child = children.get(id) ?? children.start(this.plan.harness(session));
      await changes.until(() => child.ended || (child.running && !!bus.table.node(id)), signal);
      if (child.failure) throw toError(child.failure);
      if (!child.ended) return;
    }
  }

  /** Stops the sessions, and waits for the calls that they left running in the plugins. */
  async windDown(signal: AbortSignal): Promise<void> {
    await this.children.stop("harness");
    const offers = this.children
      .of("plugin")
      .flatMap(({ context }) => context.offer?.provides ?? []);
    const { callTimeoutMs } = this.plan.settings;
    const timeoutMs = offers.reduce(
      (most, offer) => Math.max(most, offer.timeoutMs ?? 0),
      callTimeoutMs,
    );
    const asked = this.children.of("plugin").map(({ context: { plan } }) => {
      const request = {
        id: mintCallId(uniqueId(), 1),
        name: systemCalls.settle,
        args: {},
        timeoutMs,
      };
      return this.#caller.call(request, { route: { node: plan.id, effect: "read" }, signal });
    });
    await Promise.all(asked);
  }

  async close(): Promise<void> {
    await this.bus.close();
    await this.children.stop("observer");
    await this.children.stop("router");
    if (this.#claim.stands()) this.#home.withdraw();
  }
}
