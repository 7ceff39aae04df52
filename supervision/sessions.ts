import { LogosError, toError } from "../protocol/errors.ts";
import { sessionAddress } from "../protocol/names.ts";
import { untilAborted } from "../protocol/stop.ts";
import { SessionFold } from "../store/session-fold.ts";
import { sessionStream } from "../store/transcript.ts";
import type { Child } from "./child-view.ts";
import type { Stage } from "./stage.ts";

const maxQueued = 10_000;

/** Gives sessions a harness, up to a cap. The rest wait in the order in which they asked. */
export class Sessions {
  readonly #stage: Stage;
  readonly #queue = new Map<string, { admitted: Promise<Child>; giveUp: AbortController }>();
  #last: Promise<unknown> = Promise.resolve();
  #resumed = false;

  constructor(stage: Stage) {
    this.#stage = stage;
  }

  queued(): string[] {
    return [...this.#queue.keys()].map(sessionAddress);
  }

  /** Resolves once the session has a harness on the bus. */
  async wake(session: string, resumes = false): Promise<void> {
    const stage = this.#stage;
    const id = sessionAddress(session);
    for (;;) {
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

  /** Once in a supervisor's life. What cannot be resumed is shown by `logos sessions`. */
  resumeUnfinished(): void {
    if (this.#resumed) return;
    this.#resumed = true;
    const resumeAll = async (): Promise<void> => {
      for (const session of await this.#stage.transcript.list("session")) {
        const due = await this.#isInterrupted(session).catch(() => false);
        if (due) this.wake(session, true).catch(() => {});
        // There may be thousands, and the children must be looked after meanwhile.
        await new Promise(setImmediate);
      }
    };
    resumeAll().catch(() => {});
  }

  async #isInterrupted(session: string): Promise<boolean> {
    const { transcript, children } = this.#stage;
    if (children.get(sessionAddress(session))) return false;
    const last = await transcript.last(sessionStream(session));
    if (last?.type === "turn.end" || last?.type === "undo.end") return false;
    const fold = await new SessionFold(session).catchUp(transcript);
    return fold.undoing || (!!fold.unfinished && !fold.held && !fold.awaitsApproval);
  }

  #admit(session: string, resumes: boolean): Promise<Child> {
    const waiting = this.#queue.get(session);
    if (waiting) return waiting.admitted;
    if (this.#queue.size >= maxQueued) {
      throw new LogosError("too_large", `${maxQueued} sessions are already waiting to run.`);
    }
    const stage = this.#stage;
    const hasRoom = (): boolean => stage.children.of("harness").length < stage.plan.runningSessions;
    const giveUp = new AbortController();
    const turn = this.#last.then(async () => {
      await stage.until(() => giveUp.signal.aborted || hasRoom());
      giveUp.signal.throwIfAborted();
      const child = stage.start(stage.plan.harness(session, resumes));
      this.#queue.delete(session);
      return child;
    });
    this.#last = turn.catch(() => {});
    const admitted = untilAborted(turn, giveUp.signal);
    this.#queue.set(session, { admitted, giveUp });
    return admitted;
  }
}
