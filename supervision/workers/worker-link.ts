// The supervisor's end of the protocol with one worker. `WorkerPool` keeps a `WorkerLink` for as long
// as the worker's process lives. It runs two loops: one sends orders with `logos:assign`, and one polls
// for their results with `logos:watch`.
import { setTimeout as sleep } from "node:timers/promises";
import type {
  AssignArgs,
  HarnessOrder,
  HarnessStatus,
  WatchArgs,
  WorkerStatus,
} from "../../actors/worker/protocol.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { systemCalls } from "../../protocol/names.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { SupervisorContext } from "../context.ts";

export type WorkerLinkDeps = Pick<SupervisorContext, "caller" | "closing" | "log" | "until">;

interface WorkerLinkOptions {
  /** This supervisor's epoch. */
  epoch: number;
  isExclusive: boolean;
  /** Receives each answer's changes. The first answer of an adopted worker lists all its harnesses. */
  onStatus(harnesses: HarnessStatus[]): void;
}

const retryMs = 200;

export class WorkerLink {
  readonly id: string;
  readonly child: ChildHandle;
  /** The latest order of each harness that has not ended, by session. */
  readonly harnesses = new Map<string, HarnessOrder>();
  /** The sessions that count towards `sessionsPerProcess`, which are all but the queued ones. */
  readonly running = new Set<string>();
  /** The worker's last answer. */
  status: WorkerStatus | undefined;
  /** Whether the worker takes no more sessions. */
  isClosed: boolean;
  readonly #deps: WorkerLinkDeps;
  readonly #options: WorkerLinkOptions;
  /** The orders to send, by ticket. New tickets are added in ascending order, as the worker needs. */
  readonly #unsent = new Map<number, HarnessOrder>();
  readonly #changes = new ChangeSignal();
  readonly #stopped = new AbortController();
  #lastTicket = 0;
  #isCrowded = false;
  #sentCrowded: boolean | undefined;

  constructor(deps: WorkerLinkDeps, child: ChildHandle, options: WorkerLinkOptions) {
    this.id = child.context.spec.id;
    this.child = child;
    this.isClosed = options.isExclusive;
    this.#deps = deps;
    this.#options = options;
    for (const work of [() => this.#watch(), () => this.#sendOrders()]) void this.#repeat(work);
  }

  /** Starts a harness, or gives a later goal to the one that the session has here. */
  order(wanted: Omit<HarnessOrder, "ticket">): void {
    const ticket = this.harnesses.get(wanted.session)?.ticket ?? ++this.#lastTicket;
    const order = { ...wanted, ticket };
    this.#track(order);
    this.#unsent.set(ticket, order);
    this.#changes.fire();
  }

  setCrowded(isCrowded: boolean): void {
    this.#isCrowded = isCrowded;
    this.#changes.fire();
  }

  /** Ends both loops. Call this when the worker's process has ended. */
  close(): void {
    this.#stopped.abort();
  }

  #track(order: HarnessOrder): void {
    this.harnesses.set(order.session, order);
    if (order.goal === "running") this.running.add(order.session);
  }

  async #repeat(work: () => Promise<void>): Promise<void> {
    const { signal } = this.#stopped;
    const { closing } = this.#deps;
    let reported: string | undefined;
    // Until this worker is ready, a row with its id could be an earlier worker's.
    await this.#deps.until(() => this.child.running || signal.aborted).catch(() => {});
    while (!signal.aborted && !closing.aborted) {
      await work().catch(async (error) => {
        const message = `Cannot direct "${this.id}": ${messageOf(error)}`;
        if (!signal.aborted && !closing.aborted && message !== reported) this.#deps.log(message);
        reported = message;
        await sleep(retryMs, undefined, { ref: false });
      });
    }
  }

  #ask(call: string, args: WatchArgs | AssignArgs): Promise<Json> {
    const options = { signal: this.#stopped.signal, awaited: true };
    return this.#deps.caller.ask(this.id, call, args as Json, options);
  }

  async #watch(): Promise<void> {
    const args = { epoch: this.#options.epoch, after: this.status?.version };
    const status = (await this.#ask(systemCalls.watch, args)) as WorkerStatus;
    this.#stopped.signal.throwIfAborted();
    // These are the harnesses that an earlier supervisor started.
    if (!this.status && this.#lastTicket === 0)
      for (const each of status.harnesses) this.#track(each);
    this.status = status;
    this.isClosed ||= status.isClosed;
    this.#lastTicket = Math.max(this.#lastTicket, status.lastTicket);
    // A harness that left an actor counts as running until the process ends, so that its actor never runs beside the
    // next harness's, or after its session is removed. The worker's other sessions move.
    if (status.harnesses.some(({ end }) => end?.leftActor)) this.child.stop();
    const known = status.harnesses.filter(
      ({ session, ticket, end }) =>
        this.harnesses.get(session)?.ticket === ticket && !end?.leftActor,
    );
    for (const { session } of known.filter(({ end }) => end)) {
      this.harnesses.delete(session);
      this.running.delete(session);
    }
    this.#changes.fire();
    this.#options.onStatus(known);
  }

  async #sendOrders(): Promise<void> {
    // No order goes before the first answer, so that every end is in a later answer.
    const isDue = (): boolean =>
      !!this.status && (this.#unsent.size > 0 || this.#isCrowded !== this.#sentCrowded);
    await this.#changes.until(isDue, this.#stopped.signal);
    const [orders, isCrowded] = [[...this.#unsent.values()], this.#isCrowded];
    await this.#ask(systemCalls.assign, { epoch: this.#options.epoch, isCrowded, orders });
    this.#sentCrowded = isCrowded;
    for (const order of orders)
      if (this.#unsent.get(order.ticket) === order) this.#unsent.delete(order.ticket);
  }
}
