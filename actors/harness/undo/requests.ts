// Answers a session's undo requests, one at a time. An undo is previewed, recorded as `undo.begin`,
// run by an `UndoExecutor`, and recorded as `undo.end`. A harness that finds one unfinished finishes it.
import { mintCallId } from "../../../protocol/call-id.ts";
import { LogosError, toFailure } from "../../../protocol/errors.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import { nextTimer } from "../../../store/chart/persisted-chart.ts";
import type { UndoEnd } from "../../../store/session/entries.ts";
import { isInPhase } from "../../../store/session/phase.ts";
import { blockedReason, type UndoRequest } from "../requests.ts";
import type { SessionBatch, SessionWriter } from "../session-writer.ts";
import type { UndoExecutor } from "./executor.ts";
import { conflictError, planChangedError, planDigestOf } from "./report.ts";

export class UndoRequests {
  readonly #writer: SessionWriter;
  readonly #createExecutor: (to: number) => UndoExecutor;
  readonly #cancelAll: (batch: SessionBatch) => void;
  /** The executor that previewed the undo which has just begun. It has read the streams already. */
  #previewedBy: UndoExecutor | undefined;
  #finishing: Promise<void> | undefined;

  constructor(
    writer: SessionWriter,
    createExecutor: (to: number) => UndoExecutor,
    cancelAll: (batch: SessionBatch) => void,
  ) {
    this.#writer = writer;
    this.#createExecutor = createExecutor;
    this.#cancelAll = cancelAll;
  }

  async answer(request: string, { to, dryRun, plan }: UndoRequest): Promise<Outcome> {
    const { state } = this.#writer;
    if (!Number.isSafeInteger(to) || to < 0 || to > state.position) {
      throw new LogosError(
        "bad_usage",
        `The log of this session runs from 0 to ${state.position}.`,
      );
    }
    if (dryRun) return { result: await this.#createExecutor(to).preview() };
    if (state.undo && !state.undo.end && isInPhase(state, "held")) throw blockedReason(state);
    for (;;) {
      // A request with the same `to` as an interrupted undo finishes that undo, and starts no other.
      const interrupted =
        isInPhase(state, "undoing") && state.undo?.to === to ? state.undo : undefined;
      const same = state.requests.get(request)?.undo ?? interrupted;
      await this.finish();
      if (same?.end) return outcomeOf(same.end);

      const executor = this.#createExecutor(to);
      const wasIdle = !state.openTurn && !nextTimer(state.chart) && state.queue.size === 0;
      const { turnCount } = state;
      const preview = await executor.preview({ stopCalls: true });
      if (preview.conflicts.length > 0) throw conflictError(preview);
      if (plan !== undefined && plan !== planDigestOf(preview)) throw planChangedError(preview);
      const isIdle =
        wasIdle && state.turnCount === turnCount && state.calls.abandonedSubAgents.size === 0;
      if (preview.undone.length === 0 && isIdle) return { result: preview };
      await this.#writer.commit((batch) => {
        if (isInPhase(state, "undoing")) return;
        this.#cancelAll(batch);
        batch.add({ type: "undo.begin", request, to, plan });
        this.#previewedBy = executor;
      });
    }
  }

  /** Resolves once no undo is unfinished, whichever harness began it. */
  finish(): Promise<void> {
    this.#finishing ??= this.#runOpenUndo().finally(() => {
      this.#finishing = undefined;
    });
    return this.#finishing;
  }

  async #runOpenUndo(): Promise<void> {
    const { state } = this.#writer;
    // The state may be ahead of a commit that is under way, so this waits for that commit.
    await this.#writer.until(() => true);
    if (!state.undo || !isInPhase(state, "undoing")) return;
    const { to, seq, plan } = state.undo;
    try {
      await this.#writer.until(() => state.calls.abandonedSubAgents.size === 0);
      const executor = this.#previewedBy ?? this.#createExecutor(to);
      this.#previewedBy = undefined;
      const end = await executor.execute(mintCallId(state.id, seq), plan);
      await this.#writer.commit((batch) => void batch.add(end));
    } catch (cause) {
      const { code, message } = toFailure(cause);
      const progress =
        "An undo of this session has begun, and the next undo, resume or prompt ends it.";
      const error = new LogosError(code, `${message} ${progress}`, { cause });
      // Breaking the writer makes the harness end. It would otherwise count as busy for ever.
      this.#writer.break(error);
      throw error;
    }
  }
}

function outcomeOf({ error, report }: UndoEnd): Outcome {
  return error ? { error } : { result: report };
}
