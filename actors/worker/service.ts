// A worker: the node that runs many sessions' harnesses in one process, on one link to the bus. The
// supervisor says which harnesses to start and stop. Clients send it their requests for those sessions.
import type { Bus, OnProgress, Registration, Request } from "../../protocol/bus/bus.ts";
import { noRecipient } from "../../protocol/bus/rpc-channel.ts";
import { SharedBus } from "../../protocol/bus/shared-bus.ts";
import { Caller } from "../../protocol/calls/caller.ts";
import { LogosError, toFailure } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { sessionAt, systemCalls } from "../../protocol/names.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import {
  type Harness,
  type HarnessEnd,
  type HarnessSettings,
  loadHarness,
} from "../harness/harness.ts";
import { isSameHarness, type SentArgs } from "../harness/requests.ts";
import type { Service } from "../node/lifecycle.ts";
import { Agents, type ChartLoader } from "./agents.ts";
import type {
  AssignArgs,
  HarnessOrder,
  HarnessStatus,
  WatchArgs,
  WorkerStatus,
} from "./protocol.ts";
import { StatusChanges } from "./status-changes.ts";

export interface WorkerOptions extends HarnessSettings {
  /** The file of the config's `agent`. */
  agent?: string;
  id: string;
  epoch: number;
  /** The digest of the config's settings. */
  settings: string;
  /** The worker was started for particular sessions, and takes no others. */
  isExclusive: boolean;
}

/** A harness that may print. What it prints once it has ended is dropped, since the session may be erased. */
export type OutputSource = { session: string; hasEnded: boolean };

export interface WorkerDeps {
  bus: Bus;
  transcript: Transcript;
  charts: ChartLoader | undefined;
  /** Runs `work` so that whatever it prints, now or later, goes to that session's log. */
  printingAs<T>(source: OutputSource, work: () => T): T;
}

/** One harness, from its order to its end. `harness` is set only while it takes requests. */
type Hosted = OutputSource & { status: HarnessStatus; harness?: Harness; ended?: Promise<void> };

export async function loadWorker(options: WorkerOptions, deps: WorkerDeps): Promise<Service> {
  const caller = new Caller(deps.bus);
  await caller.catalog.ready();
  return new Worker(options, deps, caller);
}

class Worker implements Service {
  readonly registration: Registration;
  readonly #options: WorkerOptions;
  readonly #deps: WorkerDeps;
  readonly #caller: Caller;
  readonly #agents: Agents;
  /** The harnesses that have not ended, by session. */
  readonly #hosted = new Map<string, Hosted>();
  /** The harness that is answering each request, by the request's id. */
  readonly #answering = new Map<string, Harness>();
  readonly #changes = new StatusChanges();
  #supervisorEpoch = 0;
  #lastTicket = 0;
  #isCrowded = false;
  #isOutdated = false;
  #isDraining = false;

  constructor(options: WorkerOptions, deps: WorkerDeps, caller: Caller) {
    const { id, epoch } = options;
    const provides = [{ name: systemCalls.session, effect: "idempotent" as const }];
    this.registration = { id, role: "harness", epoch, provides };
    this.#options = options;
    this.#deps = deps;
    this.#caller = caller;
    this.#agents = new Agents(options, deps.charts);
  }

  serve(): void {
    const { bus } = this.#deps;
    let wasConnected = bus.connected;
    bus.changes.listen(() => {
      // Whatever was announced while there was no router has been lost.
      if (bus.connected && !wasConnected)
        for (const { harness } of this.#hosted.values()) harness?.announce();
      wasConnected = bus.connected;
    });
  }

  async answer(request: Request, onProgress: OnProgress): Promise<Outcome> {
    const { id, name, args } = request;
    if (name === systemCalls.watch) return { result: await this.#watch(args as WatchArgs) };
    if (name === systemCalls.assign) {
      this.#assign(args as AssignArgs);
      return { result: null };
    }
    const session = sessionAt(name) ?? "";
    const hosted = this.#hosted.get(session);
    const harness = hosted?.harness;
    // The sender may have been told of a harness that has ended since, and must ask the supervisor again.
    if (!harness || !isSameHarness(harness.identity, (args as SentArgs | null)?.expects))
      throw noRecipient(name);
    this.#answering.set(id, harness);
    try {
      return await this.#deps.printingAs(hosted, () => harness.answer(request, onProgress));
    } finally {
      if (this.#answering.get(id) === harness) this.#answering.delete(id);
    }
  }

  cancel(id: string): void {
    this.#answering.get(id)?.cancel(id);
  }

  async drain(): Promise<void> {
    this.#isDraining = true;
    const hosted = [...this.#hosted.values()];
    for (const { harness } of hosted) harness?.stop();
    await Promise.all(hosted.map(({ ended }) => ended));
    this.#caller.flushReleases();
  }

  async #watch({ epoch = 0, after }: WatchArgs): Promise<WorkerStatus> {
    this.#supervisorEpoch = Math.max(this.#supervisorEpoch, epoch);
    if (after !== undefined) await this.#changes.waitAfter(after);
    const all = (): HarnessStatus[] => [...this.#hosted.values()].map(({ status }) => status);
    return {
      version: this.#changes.version,
      lastTicket: this.#lastTicket,
      harnesses: after === undefined ? all() : this.#changes.unseen(),
      settings: this.#options.settings,
      isClosed: this.#options.isExclusive || this.#isOutdated,
    };
  }

  #assign({ epoch, isCrowded, orders }: AssignArgs): void {
    if (epoch < this.#supervisorEpoch) throw new LogosError("fenced", "It has another supervisor.");
    this.#supervisorEpoch = epoch;
    if (this.#isDraining) return;
    if (isCrowded !== this.#isCrowded) {
      this.#isCrowded = isCrowded;
      for (const { harness } of this.#hosted.values()) harness?.setCrowded(isCrowded);
    }
    this.#isOutdated ||= orders.length > 0 && this.#agents.isOutdated();
    for (const order of orders) {
      const hosted = this.#hosted.get(order.session);
      if (hosted?.status.ticket === order.ticket) this.#advance(hosted, order);
      else if (order.ticket > this.#lastTicket) this.#start(order);
    }
  }

  #start(order: HarnessOrder): void {
    const { ticket, session, goal } = order;
    this.#lastTicket = ticket;
    if (goal === "stopped" || this.#isOutdated) {
      this.#changes.add({ ...order, end: { isRefused: true } });
      return;
    }
    const hosted: Hosted = { session, hasEnded: false, status: order };
    this.#hosted.set(session, hosted);
    hosted.ended = this.#deps
      .printingAs(hosted, () => this.#run(hosted))
      .catch((error): HarnessEnd => ({ failure: toFailure(error) }))
      .then((end) => {
        hosted.hasEnded = true;
        this.#isOutdated ||= end.leftActor === true;
        if (this.#hosted.get(session) === hosted) this.#hosted.delete(session);
        // The supervisor moves the sessions of a worker that exits, so these must not look finished.
        if (!this.#isDraining) this.#changes.add({ ...hosted.status, end });
      });
  }

  #advance(hosted: Hosted, { goal, yields }: HarnessOrder): void {
    if (goal === "queued" || hosted.status.goal === "stopped") return;
    hosted.status = { ...hosted.status, goal, yields: hosted.status.yields || yields };
    if (yields) hosted.harness?.yieldSlot();
    if (goal === "stopped") hosted.harness?.stop();
    else this.#deps.printingAs(hosted, () => hosted.harness?.admit());
  }

  async #run(hosted: Hosted): Promise<HarnessEnd> {
    const { transcript } = this.#deps;
    const { onFailpoint } = this.#options;
    const { session, resumes, sharedDeath = false } = hosted.status;
    const bus = new SharedBus(this.#deps.bus);
    try {
      const harness = await loadHarness(
        { ...this.#options, session, resumes, sharedDeath },
        (state) => this.#agents.of(state),
        { bus, caller: new Caller(bus, this.#caller), transcript },
      );
      void onFailpoint?.({ harness: session, hasEnded: false });
      const ended = harness.serve();
      harness.setCrowded(this.#isCrowded);
      if (hosted.status.yields) harness.yieldSlot();
      if (hosted.status.goal === "stopped" || this.#isDraining) harness.stop();
      else if (hosted.status.goal === "running") harness.admit();
      hosted.harness = harness;
      hosted.status = { ...hosted.status, identity: harness.identity, owner: harness.owner };
      this.#changes.add(hosted.status);
      return await ended;
    } finally {
      void onFailpoint?.({ harness: session, hasEnded: true });
      await bus.close();
    }
  }
}
