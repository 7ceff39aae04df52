import { LogosError, toError } from "../protocol/errors.ts";
import { sessionAddress } from "../protocol/names.ts";
import { untilAborted } from "../protocol/stop.ts";
import { removable, removeSession } from "../store/session-tree.ts";
import { sessionStream } from "../store/transcript.ts";
import type { Child } from "./child-view.ts";
import type { Stage } from "./stage.ts";

const maxQueued = 10_000;
/** More would only slow each other, until the first went idle before their callers had been told. */
const maxStarting = 16;
const removalsKept = 10_000;

/** Gives sessions a harness, up to a cap. The rest wait in the order in which they asked. */
export class Sessions {
  readonly #stage: Stage;
  readonly #queue = new Map<string, { admitted: Promise<Child>; giveUp: AbortController }>();
  /** When each of the last few was removed. It is never, for one that is being removed now. */
  readonly #removedAt = new Map<string, number>();
  #starting: Child[] = [];
  #last: Promise<unknown> = Promise.resolve();

  constructor(stage: Stage) {
    this.#stage = stage;
  }

  queued(): string[] {
    return [...this.#queue.keys()].map(sessionAddress);
  }

  /**
   * Resolves once the session has a harness on the bus. One that is `urgent` skips the queue. A
   * request that was made `since` before a removal must not bring the session back.
   */
  async wake(
    session: string,
    { resumes = false, urgent = false, since = Date.now() } = {},
  ): Promise<void> {
    const stage = this.#stage;
    const id = sessionAddress(session);
    for (;;) {
      if (since < (this.#removedAt.get(session) ?? 0))
        throw new LogosError("unknown_session", `Session "${session}" was removed.`);
      if (urgent && !stage.children.get(id)) stage.start(stage.plan.harness(session, false));
      const child = stage.children.get(id) ?? (await this.#admit(session, resumes));
      await stage.until(() => child.ended || (child.running && !!stage.bus.table.node(id)));
      if (child.failure) throw toError(child.failure);
      if (!child.ended) return;
    }
  }

  /** Tells whether it was waiting. Whoever asked for it is told that it was cancelled. */
  dequeue(session: string): boolean {
    const cancelled = new LogosError("cancelled", "The turn was cancelled while it was queued.");
    this.#queue.get(session)?.giveUp.abort(cancelled);
    return this.#queue.delete(session);
  }

  has(session: string): boolean {
    const running = this.#stage.children.get(sessionAddress(session)) !== undefined;
    return running || this.#queue.has(session) || this.#removedAt.get(session) === Infinity;
  }

  /** Stops a session and its sub-agents, deletes their transcripts, and gives their ids. */
  async remove(session: string, force: boolean): Promise<string[]> {
    const stage = this.#stage;
    const doomed = new Set<string>();
    try {
      // Again until none is new, since one that was still running may have started another.
      for (let size = -1; size !== doomed.size; ) {
        size = doomed.size;
        for (const name of await removable(stage.transcript, session, force)) {
          doomed.add(name);
          this.#removedAt.set(name, Infinity);
          this.dequeue(name);
          await stage.children.remove(sessionAddress(name));
        }
      }
      return await removeSession(stage.transcript, session, force);
    } finally {
      for (const name of doomed) {
        this.#removedAt.delete(name);
        if (await stage.transcript.has(sessionStream(name)).catch(() => true)) continue;
        this.#removedAt.set(name, Date.now());
        stage.bus.publish(sessionAddress(name), null);
      }
      for (const name of [...this.#removedAt.keys()].slice(0, -removalsKept))
        this.#removedAt.delete(name);
    }
  }

  #hasRoom(): boolean {
    const { children, plan, ground } = this.#stage;
    this.#starting = this.#starting.filter(({ offer, ended }) => !offer && !ended);
    const [running, starting] = [children.harnesses, this.#starting.length];
    return (
      running < plan.runningSessions * ground.machines && starting < maxStarting * ground.machines
    );
  }

  #admit(session: string, resumes: boolean): Promise<Child> {
    const waiting = this.#queue.get(session);
    if (waiting) return waiting.admitted;
    if (this.#queue.size >= maxQueued) {
      throw new LogosError("too_large", `${maxQueued} sessions are already waiting to run.`);
    }
    const stage = this.#stage;
    const giveUp = new AbortController();
    const turn = this.#last.then(async () => {
      await stage.until(() => giveUp.signal.aborted || this.#hasRoom());
      giveUp.signal.throwIfAborted();
      const child =
        stage.children.get(sessionAddress(session)) ??
        stage.start(stage.plan.harness(session, resumes));
      this.#queue.delete(session);
      this.#starting.push(child);
      return child;
    });
    this.#last = turn.catch(() => {});
    const admitted = untilAborted(turn, giveUp.signal);
    this.#queue.set(session, { admitted, giveUp });
    return admitted;
  }
}
