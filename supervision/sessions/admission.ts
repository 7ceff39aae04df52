// Gives a session a harness when `logos:wake` or the `WakeScheduler` asks, and lets up to
// `limits.runningSessions` of them run. The others queue in the order in which they asked. A queued
// session gets its harness at once if a request is waiting, so that its prompts are recorded.
import type { HarnessLocation, WakeArgs } from "../../actors/harness/requests.ts";
import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { LogosError, toError } from "../../protocol/errors.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import type { SupervisorContext } from "../context.ts";
import type { HarnessHandle } from "../workers/harness-handle.ts";
import type { Harnesses } from "../workers/harnesses.ts";
import { SessionRemover, type SessionRemoverDeps } from "./remover.ts";

const maxQueued = 10_000;
/**
 * Idle harnesses give up their slots once no more than this share is free. A new session then seldom
 * has to queue, and so seldom pays for the extra commit.
 */
const crowdedBelowFree = 0.25;

/** A request that `isNew` has not been recorded yet, so a cancel can withdraw it. */
type Waiter = { cancel: CancelToken; isNew: boolean };

type SessionAdmissionDeps = SessionRemoverDeps &
  Pick<SupervisorContext, "backend" | "changes" | "systemSpec">;

export class SessionAdmission {
  readonly remover: SessionRemover;
  readonly #deps: SessionAdmissionDeps;
  readonly #harnesses: Harnesses;
  #queue = new Set<HarnessHandle>();
  readonly #waiters = new Map<string, Set<Waiter>>();

  constructor(deps: SessionAdmissionDeps, harnesses: Harnesses) {
    this.#deps = deps;
    this.#harnesses = harnesses;
    const isInUse = (session: string): boolean =>
      this.#waiters.has(session) || !!harnesses.get(session);
    this.remover = new SessionRemover(deps, harnesses, isInUse);
    harnesses.changes.listen((harness) => {
      if (harness.isAdmitted || harness.outcome) this.#queue.delete(harness);
      else this.#queue.add(harness);
    });
    harnesses.workerChanges.listen(() => this.#admitQueued());
    // A stop, an edit of the config or a new machine may free a slot too. These are handled later,
    // since they also fire while a worker is being started.
    for (const changes of [harnesses.ends, deps.changes])
      changes.listen(() => queueMicrotask(() => this.#admitQueued()));
    deps.closing.addEventListener("abort", () => {
      for (const waiters of this.#waiters.values())
        for (const { cancel } of waiters) cancel.abort(deps.closing.reason);
    });
  }

  /** Resolves to where the session takes requests, once it does. `cancel` ends the wait. */
  async wake(args: WakeArgs, cancel = new CancelToken()): Promise<HarnessLocation> {
    const { session, resumes, resent, urgent } = args;
    const waiter = { cancel, isNew: !resent && !resumes && !urgent };
    const waiters = this.#waiters.get(session) ?? new Set<Waiter>();
    this.#waiters.set(session, waiters.add(waiter));
    try {
      return await cancel.race(this.#wake(args, cancel));
    } finally {
      waiters.delete(waiter);
      if (waiters.size === 0) this.#waiters.delete(session);
    }
  }

  /** Cancels the new requests that are waiting for this session's harness. Returns whether there were any. */
  withdraw(session: string): boolean {
    const cancelled = new LogosError("cancelled", "The turn was cancelled while it was queued.");
    const withdrawn = [...(this.#waiters.get(session) ?? [])].filter(({ isNew }) => isNew);
    for (const { cancel } of withdrawn) cancel.abort(cancelled);
    return withdrawn.length > 0;
  }

  /** Returns whether the session's harness was started for a request, and so resumes nothing. */
  hasPassiveHarness(session: string): boolean {
    return this.#harnesses.get(session)?.resumes === false;
  }

  /**
   * Returns whether the session has a harness or is being removed. `WakeScheduler` is notified when
   * either ends.
   */
  hasHarnessOrRemoval(session: string): boolean {
    return !!this.#harnesses.get(session) || this.remover.isRemoving(session);
  }

  async #wake(args: WakeArgs, cancel: CancelToken): Promise<HarnessLocation> {
    const { transcript, closing } = this.#deps;
    const { session, resumes = false, resent, mustExist } = args;
    const harnesses = this.#harnesses;
    await harnesses.adopted();
    for (;;) {
      const removals = await this.remover.waitForRemoval(session);
      const isGone =
        (mustExist || resent || resumes) &&
        !harnesses.get(session)?.worker &&
        !(await transcript.has(sessionStream(session)));
      cancel.throwIfAborted();
      closing.throwIfAborted();
      if (this.remover.version !== removals) continue;
      if (isGone) throw new LogosError("unknown_session", `Session "${session}" was removed.`);
      const harness = harnesses.get(session) ?? this.#add(args);
      // A session that only has work of its own has nothing to record, so it waits with no worker.
      if (!resumes) harnesses.place(harness);
      await harness.changes.until(() => !!(harness.location ?? harness.outcome));
      const { location, outcome } = harness;
      if (outcome?.failure) throw toError(outcome.failure);
      if (location && !this.remover.isRemoving(session)) return location;
    }
  }

  #add({ session, resumes = false, urgent }: WakeArgs): HarnessHandle {
    if (this.#queue.size >= maxQueued && !urgent)
      throw new LogosError("too_large", `${maxQueued} sessions are already waiting to run.`);
    const harness = this.#harnesses.add(session, resumes);
    if (urgent) this.#harnesses.admit(harness);
    else this.#queue.add(harness);
    this.#admitQueued();
    return harness;
  }

  #admitQueued(): void {
    const { systemSpec, backend, closing } = this.#deps;
    const harnesses = this.#harnesses;
    // Until every adopted worker has reported, the number of running sessions is not known.
    if (harnesses.isAdopting) {
      this.#queue = new Set([...this.#queue].sort((a, b) => a.since - b.since));
      return;
    }
    const slots = systemSpec.runningSessions * backend.machineCount;
    const free = (): number => slots - (harnesses.size - this.#queue.size);
    for (const harness of this.#queue) {
      if (free() <= 0 || !harnesses.pool.canStart || closing.aborted) break;

      this.#queue.delete(harness);
      harnesses.admit(harness);
    }
    const isCrowded = this.#queue.size > 0 || free() < Math.floor(slots * crowdedBelowFree);
    harnesses.pool.setCrowded(isCrowded);
  }
}
