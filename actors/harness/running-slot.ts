// A harness's side of `limits.runningSessions`. Until the supervisor admits the session, its prompts are
// recorded and its requests wait. `Harness` owns the `RunningSlot`, and `RequestHandler` waits for it.

import { hasWorkAhead } from "../../store/session/phase.ts";
import type { IdleTimer } from "./idle-timer.ts";
import type { SessionWriter } from "./session-writer.ts";
import { addVerdict, isRecorded, type TurnInput } from "./turn-input.ts";
import type { Turns } from "./turns.ts";

interface RunningSlotDeps {
  writer: SessionWriter;
  turns: Turns;
  idle: IdleTimer;
  /** Sets the session's recorded work going. */
  resume(): void;
}

/** A request that `submits` waits only until it is recorded. */
type WaitingRequest = {
  id: string;
  input: TurnInput | undefined;
  beginsTurn: boolean;
  submits?: boolean;
};

export class RunningSlot {
  isAdmitted = false;
  readonly #deps: RunningSlotDeps;
  #resumesOnceAdmitted: boolean;
  /** The requests that are waiting without having been recorded. */
  readonly #unrecorded = new Set<WaitingRequest>();

  constructor(deps: RunningSlotDeps, resumes: boolean) {
    this.#deps = deps;
    this.#resumesOnceAdmitted = resumes;
  }

  /** The waiting events and prompts that a cancel must withdraw, since the session does not have them. */
  get unrecordedIds(): string[] {
    return [...this.#unrecorded].filter(({ beginsTurn }) => beginsTurn).map(({ id }) => id);
  }

  start(): void {
    if (this.#resumesOnceAdmitted) this.#stayUntilAdmitted();
  }

  /** Has the session resume its work as soon as it may, though no request is waiting for that. */
  resumeOnceAdmitted(): void {
    if (this.isAdmitted) this.#deps.resume();
    else if (!this.#resumesOnceAdmitted) this.#stayUntilAdmitted();
    this.#resumesOnceAdmitted = true;
  }

  admit(): void {
    if (this.isAdmitted) return;
    this.isAdmitted = true;
    if (this.#resumesOnceAdmitted) this.#deps.resume();
    this.#deps.writer.changes.fire();
  }

  /**
   * Waits for admission, or until the request's own turn has ended. A prompt is recorded first, so that
   * it outlives its sender, unless that would put it ahead of an earlier request which is not recorded.
   */
  async waitFor(request: WaitingRequest, signal: AbortSignal): Promise<void> {
    const { id, input, beginsTurn, submits } = request;
    const { writer, turns } = this.#deps;
    const isAnswered = (): boolean =>
      submits ? isRecorded(writer.state, id) : beginsTurn && !!writer.state.turnOf(id)?.ended;
    const toRecord = this.#unrecorded.size === 0 ? input?.prompt : undefined;
    if (input && toRecord) {
      await writer.commit((batch) => {
        if (signal.aborted || this.isAdmitted) return;
        addVerdict(input, batch);
        if (!turns.queue(id, toRecord, batch)) return;
        this.#resumesOnceAdmitted = true;
        batch.afterCommit(() => this.#stayUntilAdmitted());
      });
    } else this.#unrecorded.add(request);
    try {
      await writer.until(() => this.isAdmitted || isAnswered(), signal);
    } finally {
      this.#unrecorded.delete(request);
    }
  }

  /** Keeps the session's place in the supervisor's queue for as long as it has work to resume. */
  #stayUntilAdmitted(): void {
    const { writer, idle } = this.#deps;
    const waiting = writer.until(() => this.isAdmitted || !hasWorkAhead(writer.state));
    idle.busyDuring(waiting).catch(() => {});
  }
}
