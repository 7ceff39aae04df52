// Gives a session a harness when `logos:wake` or the `WakeScheduler` asks, and lets up to
// `limits.runningSessions` of them run. The others wait in a `FairQueue`, where owners take turns. A
// queued session gets its harness at once if a request is waiting, so that its prompts are recorded.
import type { HarnessLocation, WakeArgs } from "../../actors/harness/requests.ts";
import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { LogosError, toError } from "../../protocol/errors.ts";
import { readProfile } from "../../store/session/profile.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import type { SupervisorContext } from "../context.ts";
import type { HarnessHandle } from "../workers/harness-handle.ts";
import type { Harnesses } from "../workers/harnesses.ts";
import { FairQueue } from "./fair-queue.ts";
import { SessionRemover, type SessionRemoverDeps } from "./remover.ts";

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
  readonly #queue = new FairQueue<HarnessHandle>();
  readonly #waiters = new Map<string, Set<Waiter>>();
  /** The last read of an owner that has been asked for, until it has ended. */
  #lastRead: Promise<unknown> | undefined;

  constructor(deps: SessionAdmissionDeps, harnesses: Harnesses) {
    this.#deps = deps;
    this.#harnesses = harnesses;
    const isInUse = (session: string): boolean =>
      this.#waiters.has(session) || !!harnesses.get(session);
    this.remover = new SessionRemover(deps, harnesses, isInUse);
    harnesses.changes.listen((harness) => this.#track(harness));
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
      const needsOwner = !isGone && !harnesses.get(session) && !this.#isSlotFreeForAll();
      const owner = needsOwner ? await this.#readOwner(args) : undefined;
      cancel.throwIfAborted();
      closing.throwIfAborted();
      if (this.remover.version !== removals) continue;
      if (isGone) throw new LogosError("unknown_session", `Session "${session}" was removed.`);
      const harness = harnesses.get(session) ?? this.#add(args, owner);
      // A session that only has work of its own has nothing to record, so it waits with no worker.
      if (!resumes) harnesses.place(harness);
      await harness.changes.until(() => !!(harness.location ?? harness.outcome));
      const { location, outcome } = harness;
      if (outcome?.failure) throw toError(outcome.failure);
      if (location && !this.remover.isRemoving(session)) return location;
    }
  }

  /**
   * Whether a session may run at once whoever owns it. Its owner is then not read, and is known only
   * when its worker has loaded it.
   */
  #isSlotFreeForAll(): boolean {
    const isUncontested = this.#queue.size === 0 && !this.#lastRead && this.#cap === Infinity;
    return isUncontested && this.#free > 0 && this.#harnesses.pool.canStart;
  }

  /** The reads overlap, but end in the order in which they began, which is then that of the queue. */
  async #readOwner({ session, urgent }: WakeArgs): Promise<string | undefined> {
    const reading = readProfile(this.#deps.transcript, session);
    if (!urgent) {
      const inOrder = Promise.allSettled([this.#lastRead, reading]).then(() => {});
      this.#lastRead = inOrder;
      await inOrder;
      if (this.#lastRead === inOrder) this.#lastRead = undefined;
    }
    return (await reading).owner;
  }

  #add(args: WakeArgs, owner: string | undefined): HarnessHandle {
    const { session, resumes = false, urgent, resent } = args;
    // A session that has yielded its slot comes back with the requests that it had already taken.
    const mayBeRefused = !urgent && !(resent && owner !== undefined);
    const refusal = mayBeRefused && this.#queue.refusalFor(owner);
    if (refusal) throw new LogosError("too_large", refusal);
    const harness = this.#harnesses.add(session, resumes, { owner });
    // A queued harness answers a cancel or an undo too. An owner's session gets no slot for one, since
    // a prompt that followed it would skip the queue and the cap.
    if (urgent && owner === undefined) this.#harnesses.admit(harness);
    this.#track(harness);
    this.#admitQueued();
    return harness;
  }

  #track(harness: HarnessHandle): void {
    const place = harness.isAdmitted ? "running" : "waiting";
    this.#queue.set(harness, harness.owner, harness.outcome ? undefined : place);
  }

  get #slots(): number {
    return this.#deps.systemSpec.runningSessions * this.#deps.backend.machineCount;
  }

  get #free(): number {
    return this.#slots - (this.#harnesses.size - this.#queue.size);
  }

  get #cap(): number {
    return this.#deps.systemSpec.ownerTurns ?? Infinity;
  }

  #admitQueued(): void {
    const [harnesses, queue] = [this.#harnesses, this.#queue];
    // Until every adopted worker has reported, the number of running sessions is not known.
    if (harnesses.isAdopting) {
      queue.sort((a, b) => a.since - b.since);
      return;
    }
    for (let next = queue.next(this.#cap); next; next = queue.next(this.#cap)) {
      if (this.#free <= 0 || !harnesses.pool.canStart || this.#deps.closing.aborted) break;

      queue.set(next, next.owner, "running");
      harnesses.admit(next);
    }
    for (const harness of queue.toYield(this.#cap)) harnesses.askToYield(harness);
    const isCrowded = queue.size > 0 || this.#free < Math.floor(this.#slots * crowdedBelowFree);
    harnesses.pool.setCrowded(isCrowded);
  }
}
