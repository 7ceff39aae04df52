import { mintCallId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { nextTimer } from "../../store/chart.ts";
import type { Batch, SessionLog } from "./session-log.ts";
import { refusalOf, type Undoer } from "./undoer.ts";

/** Begins and ends a session's undos, one at a time, and each request once. */
export class UndoRequests {
  readonly #log: SessionLog;
  readonly #undoer: Undoer;
  readonly #halt: (batch: Batch) => void;
  #finishing: Promise<void> | undefined;

  constructor(log: SessionLog, undoer: Undoer, halt: (batch: Batch) => void) {
    this.#log = log;
    this.#undoer = undoer;
    this.#halt = halt;
  }

  async answer(request: string, to: number, dryRun: boolean): Promise<Outcome> {
    const { fold } = this.#log;
    if (!Number.isSafeInteger(to) || to < 0 || to > fold.position) {
      throw new LogosError("bad_usage", `The log of this session runs from 0 to ${fold.position}.`);
    }
    if (dryRun) return { result: await this.#undoer.foresee(to) };
    for (;;) {
      const { undo } = fold;
      // Asking again for an undo that was interrupted is asking for it to be finished.
      const same = undo?.request === request || (fold.undoing && undo?.to === to);
      await this.finish();
      if (same && undo?.end)
        return undo.end.error ? { error: undo.end.error } : { result: undo.end.report };

      const foreseen = await this.#undoer.foresee(to);
      if (foreseen.conflicts.length > 0) throw refusalOf(foreseen);
      const quiet = !fold.unfinished && !nextTimer(fold.chart) && fold.queue.size === 0;
      if (foreseen.undone.length === 0 && quiet) return { result: foreseen };
      await this.#log.commit((batch) => {
        if (fold.undoing) return;
        this.#halt(batch);
        batch.add({ type: "undo.begin", request, to });
      });
    }
  }

  /** Resolves once no undo is unfinished, whichever process began it. */
  finish(): Promise<void> {
    this.#finishing ??= this.#carryOut().finally(() => {
      this.#finishing = undefined;
    });
    return this.#finishing;
  }

  async #carryOut(): Promise<void> {
    const { fold } = this.#log;
    await this.#log.until(() => !fold.undoing || fold.calls.unstopped.size === 0);
    if (!fold.undo || !fold.undoing) return;
    const end = await this.#undoer.carryOut(fold.undo.to, mintCallId(fold.id, fold.undo.seq));
    await this.#log.commit((batch) => void batch.add(end));
  }
}
