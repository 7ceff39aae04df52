// Starts a session's harness when `logos:wake` or the `WakeScheduler` asks, up to
// `limits.runningSessions`. The other sessions queue in the order in which they asked. A session
// leaves the queue as soon as nobody is waiting for it.

import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { LogosError, toError } from "../../protocol/errors.ts";
import { sessionAddress } from "../../protocol/names.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { SupervisorContext } from "../context.ts";
import { SessionRemover, type SessionRemoverDeps } from "./remover.ts";

const maxQueued = 10_000;
/**
 * The most harnesses starting at once on a machine. More would slow each other so much that the
 * first went idle before their callers were answered.
 */
const maxStarting = 16;

export type WakeOptions = {
  /** The harness resumes an unfinished turn without being asked. */
  resumes?: boolean;
  /** The session skips the queue. */
  urgent?: boolean;
  /** The request that needs the harness may already be in the transcript. */
  resent?: boolean;
  /** The request cannot begin a session, so it must not recreate one that was removed. */
  mustExist?: boolean;
};

/** A request that `isNew` has not been recorded yet, so a cancel can withdraw it from the queue. */
type Waiter = { cancel: CancelToken; isNew: boolean; resumes: boolean };

/** `admitted` resolves to undefined if the session left the queue before it was admitted. */
type Queued = { admitted: Promise<ChildHandle | undefined>; leave(): void };

type SessionAdmissionDeps = SessionRemoverDeps &
  Pick<SupervisorContext, "backend" | "startChild" | "systemSpec" | "until">;

export class SessionAdmission {
  readonly remover: SessionRemover;
  readonly #deps: SessionAdmissionDeps;
  readonly #queue = new Map<string, Queued>();
  readonly #admissions = new SerialQueue();
  readonly #waiters = new Map<string, Set<Waiter>>();
  /** The harnesses that were started with `resumes`. */
  readonly #resuming = new WeakSet<ChildHandle>();
  #starting: ChildHandle[] = [];

  constructor(deps: SessionAdmissionDeps) {
    this.#deps = deps;
    this.remover = new SessionRemover(
      deps,
      (session) => this.#waiters.has(session) || !!deps.children.get(sessionAddress(session)),
    );
    this.remover.outcomes.listen((session, { removed }) => {
      if (!removed) return;
      this.withdraw(session, false);
      // Any other waiter checks again, and finds that the session has gone.
      this.#queue.get(session)?.leave();
    });
  }

  queued(): string[] {
    return [...this.#queue.keys()].map(sessionAddress);
  }

  /** Resolves once the session has a harness on the bus. `cancel` ends the wait. */
  async wake(
    session: string,
    options: WakeOptions = {},
    cancel = new CancelToken(),
  ): Promise<void> {
    const { resumes = false, resent, urgent } = options;
    const waiter = { cancel, resumes, isNew: !resent && !resumes && !urgent };
    const waiters = this.#waiters.get(session) ?? new Set<Waiter>();
    this.#waiters.set(session, waiters.add(waiter));
    try {
      await cancel.race(this.#wake(session, options, cancel));
    } finally {
      waiters.delete(waiter);
      if (waiters.size === 0) {
        this.#waiters.delete(session);
        this.#queue.get(session)?.leave();
      }
    }
  }

  /**
   * Cancels the new requests that are queued for this session. With `starting`, it also cancels
   * those that are waiting for its harness to start. Returns whether there were any.
   */
  withdraw(session: string, starting: boolean): boolean {
    if (!starting && !this.#queue.has(session)) return false;
    const cancelled = new LogosError("cancelled", "The turn was cancelled while it was queued.");
    const withdrawn = [...(this.#waiters.get(session) ?? [])].filter(({ isNew }) => isNew);
    for (const { cancel } of withdrawn) cancel.abort(cancelled);
    return withdrawn.length > 0;
  }

  /** Returns whether the session's harness was started for a request, and so resumes nothing. */
  hasPassiveHarness(session: string): boolean {
    const child = this.#deps.children.get(sessionAddress(session));
    return child !== undefined && !this.#resuming.has(child);
  }

  /**
   * Returns whether the session has a harness or is being removed. `WakeScheduler` is notified when
   * either ends.
   */
  hasHarnessOrRemoval(session: string): boolean {
    return !!this.#deps.children.get(sessionAddress(session)) || this.remover.isRemoving(session);
  }

  async #wake(session: string, options: WakeOptions, cancel: CancelToken): Promise<void> {
    const deps = this.#deps;
    const id = sessionAddress(session);
    for (;;) {
      const removals = await this.remover.waitForRemoval(session);
      const mustExist = options.mustExist || options.resent || options.resumes;
      const isGone =
        mustExist && !deps.children.get(id) && !(await deps.transcript.has(sessionStream(session)));
      cancel.throwIfAborted();
      if (this.remover.version !== removals) continue;
      if (isGone) throw new LogosError("unknown_session", `Session "${session}" was removed.`);

      if (options.urgent && !deps.children.get(id)) {
        deps.startChild(deps.systemSpec.harness(session, false));
        this.#queue.get(session)?.leave();
      }
      const child = deps.children.get(id) ?? (await this.#admit(session));
      if (!child) continue;
      await deps.until(() => child.ended || (child.running && !!deps.bus.table.node(id)));
      if (child.failure) throw toError(child.failure);
      if (!child.ended && !this.remover.isRemoving(session)) return;
    }
  }

  #hasRoom(): boolean {
    const { children, systemSpec, backend } = this.#deps;
    this.#starting = this.#starting.filter(({ offer, ended }) => !offer && !ended);
    const [running, starting] = [children.harnessCount, this.#starting.length];
    return (
      running < systemSpec.runningSessions * backend.machineCount &&
      starting < maxStarting * backend.machineCount
    );
  }

  #admit(session: string): Promise<ChildHandle | undefined> {
    const waiting = this.#queue.get(session);
    if (waiting) return waiting.admitted;
    if (this.#queue.size >= maxQueued) {
      throw new LogosError("too_large", `${maxQueued} sessions are already waiting to run.`);
    }
    const deps = this.#deps;
    const queued = {} as Queued;
    const hasLeft = (): boolean => this.#queue.get(session) !== queued;
    const start = async (): Promise<ChildHandle | undefined> => {
      await deps.until(() => hasLeft() || this.#hasRoom());
      if (hasLeft()) return undefined;
      this.#queue.delete(session);
      if (this.remover.isRemoving(session)) return undefined;
      const resumes = [...(this.#waiters.get(session) ?? [])].some((waiter) => waiter.resumes);
      const running = deps.children.get(sessionAddress(session));
      const child = running ?? deps.startChild(deps.systemSpec.harness(session, resumes));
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
