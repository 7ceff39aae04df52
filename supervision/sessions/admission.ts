// Gives each session a harness when someone asks, up to a cap. The rest wait in the order in which
// they asked, and a session leaves the queue as soon as nobody is waiting for it any more.

import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { LogosError, toError } from "../../protocol/errors.ts";
import { sessionAddress } from "../../protocol/names.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { SupervisorContext } from "../context.ts";
import { SessionRemover } from "./remover.ts";

const maxQueued = 10_000;
/** More would only slow each other, until the first went idle before their callers had been told. */
const maxStarting = 16;

export type WakeOptions = {
  /** The harness goes on with an unfinished turn without being asked. */
  resumes?: boolean;
  /** It skips the queue. */
  urgent?: boolean;
  /** The request that needs the harness may already be in the transcript. */
  resent?: boolean;
  /** The request cannot begin a session, so it must not make one that was removed anew. */
  mustExist?: boolean;
};

/** A request that is `isNew` has not been recorded, so a cancel can withdraw it from here. */
type Waiter = { stop: CancelToken; isNew: boolean; resumes: boolean };

/** `admitted` gives no child if the session left the queue before its turn. */
type Queued = { admitted: Promise<ChildHandle | undefined>; leave(): void };

export class SessionAdmission {
  readonly remover: SessionRemover;
  readonly #stage: SupervisorContext;
  readonly #queue = new Map<string, Queued>();
  readonly #admissions = new SerialQueue();
  readonly #waiters = new Map<string, Set<Waiter>>();
  /** The harnesses that were told to go on with unfinished work by themselves. */
  readonly #resuming = new WeakSet<ChildHandle>();
  #starting: ChildHandle[] = [];

  constructor(stage: SupervisorContext) {
    this.#stage = stage;
    this.remover = new SessionRemover(stage);
    this.remover.onEnd((session, { removed }) => {
      if (!removed) return;
      this.withdraw(session, false);
      // Whoever else is waiting looks again, and finds that the session has gone.
      this.#queue.get(session)?.leave();
    });
  }

  queued(): string[] {
    return [...this.#queue.keys()].map(sessionAddress);
  }

  /** Resolves once the session has a harness on the bus. `stop` gives up the wait. */
  async wake(session: string, options: WakeOptions = {}, stop = new CancelToken()): Promise<void> {
    const { resumes = false, resent, urgent } = options;
    const waiter = { stop, resumes, isNew: !resent && !resumes && !urgent };
    const waiters = this.#waiters.get(session) ?? new Set<Waiter>();
    this.#waiters.set(session, waiters.add(waiter));
    try {
      await stop.race(this.#wake(session, options, stop));
    } finally {
      waiters.delete(waiter);
      if (waiters.size === 0) {
        this.#waiters.delete(session);
        this.#queue.get(session)?.leave();
      }
    }
  }

  /**
   * Tells the new requests that wait in the queue for this session that they were cancelled, and with
   * `starting`, also those that wait for its harness to start. Returns whether there were any.
   */
  withdraw(session: string, starting: boolean): boolean {
    if (!starting && !this.#queue.has(session)) return false;
    const cancelled = new LogosError("cancelled", "The turn was cancelled while it was queued.");
    const withdrawn = [...(this.#waiters.get(session) ?? [])].filter(({ isNew }) => isNew);
    for (const { stop } of withdrawn) stop.abort(cancelled);
    return withdrawn.length > 0;
  }

  /** Whether it has a harness that was started for a request, and so resumes nothing by itself. */
  hasPassiveHarness(session: string): boolean {
    const child = this.#stage.children.get(sessionAddress(session));
    return child !== undefined && !this.#resuming.has(child);
  }

  /** Whether it has a harness or is being removed. Either ends with news to the agenda. */
  hasHarnessOrRemoval(session: string): boolean {
    return !!this.#stage.children.get(sessionAddress(session)) || this.remover.isRemoving(session);
  }

  async #wake(session: string, options: WakeOptions, stop: CancelToken): Promise<void> {
    const stage = this.#stage;
    const id = sessionAddress(session);
    for (;;) {
      const removals = await this.remover.waitForRemoval(session);
      const mustExist = options.mustExist || options.resent || options.resumes;
      const isGone =
        mustExist &&
        !stage.children.get(id) &&
        !(await stage.transcript.has(sessionStream(session)));
      stop.throwIfAborted();
      if (this.remover.version !== removals) continue;
      if (isGone) throw new LogosError("unknown_session", `Session "${session}" was removed.`);

      if (options.urgent && !stage.children.get(id)) {
        stage.startChild(stage.plan.harness(session, false));
        this.#queue.get(session)?.leave();
      }
      const child = stage.children.get(id) ?? (await this.#admit(session));
      if (!child) continue;
      await stage.until(() => child.ended || (child.running && !!stage.bus.table.node(id)));
      if (child.failure) throw toError(child.failure);
      if (!child.ended && !this.remover.isRemoving(session)) return;
    }
  }

  #hasRoom(): boolean {
    const { children, plan, backend } = this.#stage;
    this.#starting = this.#starting.filter(({ offer, ended }) => !offer && !ended);
    const [running, starting] = [children.harnessCount, this.#starting.length];
    return (
      running < plan.runningSessions * backend.machineCount &&
      starting < maxStarting * backend.machineCount
    );
  }

  #admit(session: string): Promise<ChildHandle | undefined> {
    const waiting = this.#queue.get(session);
    if (waiting) return waiting.admitted;
    if (this.#queue.size >= maxQueued) {
      throw new LogosError("too_large", `${maxQueued} sessions are already waiting to run.`);
    }
    const stage = this.#stage;
    const queued = {} as Queued;
    const hasLeft = (): boolean => this.#queue.get(session) !== queued;
    const start = async (): Promise<ChildHandle | undefined> => {
      await stage.until(() => hasLeft() || this.#hasRoom());
      if (hasLeft()) return undefined;
      this.#queue.delete(session);
      if (this.remover.isRemoving(session)) return undefined;
      const resumes = [...(this.#waiters.get(session) ?? [])].some((waiter) => waiter.resumes);
      const running = stage.children.get(sessionAddress(session));
      const child = running ?? stage.startChild(stage.plan.harness(session, resumes));
      if (resumes && !running) this.#resuming.add(child);
      this.#starting.push(child);
      return child;
    };
    queued.admitted = new Promise((resolve, reject) => {
      queued.leave = () => {
        this.#queue.delete(session);
        resolve(undefined);
      };
      this.#admissions.run(start).then(resolve, reject);
    });
    this.#queue.set(session, queued);
    return queued.admitted;
  }
}
