// Answers a session's undo requests, one at a time. An undo is previewed, recorded as `undo.begin`,
// run by an `UndoExecutor`, and recorded as `undo.end`. A harness that finds one unfinished finishes it.

import { mintCallId } from "../../../protocol/call-id.ts";
import { LogosError, toFailure } from "../../../protocol/errors.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import { nextTimer } from "../../../store/chart/persisted-chart.ts";
import type { UndoEnd, UndoReport } from "../../../store/session/entries.ts";
import { isInPhase } from "../../../store/session/phase.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import { blockedReason, type UndoRequest } from "../requests.ts";
import type { SessionWriter } from "../session-writer.ts";
import { assertSameRequest } from "../turn-input.ts";
import type { Turns } from "../turns.ts";
import type { UndoExecutor } from "./executor.ts";
import {
  conflictError,
  effectsLeftError,
  noticeOfEffectsLeft,
  planChangedError,
  planDigestOf,
} from "./report.ts";
import { readDroppedPart, readRewind } from "./rewind.ts";

interface UndoRequestsDeps {
  writer: SessionWriter;
  transcript: Transcript;
  turns: Turns;
  createExecutor(to: number): UndoExecutor;
}

export class UndoRequests {
  readonly #writer: SessionWriter;
  readonly #deps: UndoRequestsDeps;
  /** The executor that previewed the undo which has just begun. It has read the streams already. */
  #previewedBy: UndoExecutor | undefined;
  #finishing: Promise<void> | undefined;

  constructor(deps: UndoRequestsDeps) {
    this.#writer = deps.writer;
    this.#deps = deps;
  }

  async answer(
    request: string,
    { to, dryRun, plan, rewind, digest }: UndoRequest,
  ): Promise<Outcome> {
    const { state } = this.#writer;
    if (!Number.isSafeInteger(to) || to < 0 || to > state.position) {
      throw new LogosError(
        "bad_usage",
        `The log of this session runs from 0 to ${state.position}.`,
      );
    }
    assertSameRequest(state, request, digest);
    const { left = [] } = rewind ? await readDroppedPart(this.#deps.transcript, state, to) : {};
    const withLeft = (report: UndoReport): UndoReport => ({
      ...report,
      left: [...report.left, ...left],
    });
    if (dryRun) return { result: withLeft(await this.#deps.createExecutor(to).preview()) };
    if (state.undo && !state.undo.end && isInPhase(state, "held")) throw blockedReason(state);
    for (;;) {
      // Another request with this key may have been recorded meanwhile.
      assertSameRequest(state, request, digest);
      // A request with the same `to` as an interrupted undo finishes that undo, and starts no other.
      const interrupted =
        isInPhase(state, "undoing") && state.undo?.to === to && !state.undo.rewind === !rewind
          ? state.undo
          : undefined;
      const same = state.requests.get(request)?.undo ?? interrupted;
      await this.finish();
      if (same?.end) return outcomeOf(same.end);

      const executor = this.#deps.createExecutor(to);
      const wasIdle =
        !state.openTurn &&
        !nextTimer(state.chart) &&
        state.queue.size === 0 &&
        ![...state.calls.gates.deferred.values()].some(({ seq }) => seq > to);
      const { turnCount } = state;
      const preview = withLeft(await executor.preview({ stopCalls: true }));
      if (preview.conflicts.length > 0) throw conflictError(preview);
      if (plan !== undefined && plan !== planDigestOf(preview)) throw planChangedError(preview);
      if (rewind && !rewind.force && preview.left.length > 0) throw effectsLeftError(preview.left);
      // Another request has rewound these turns meanwhile, and position `to` is now in the part that is gone.
      if (rewind && !state.promptsAt.includes(to + 1))
        throw new LogosError("conflict", "Those turns have already been rewound.");
      const isIdle =
        wasIdle && state.turnCount === turnCount && state.calls.abandonedSubAgents.size === 0;
      // An undo with a key is always recorded, or its retry could take back calls that were made since.
      if (preview.undone.length === 0 && isIdle && !rewind && !digest) return { result: preview };
      await this.#writer.commit((batch) => {
        if (isInPhase(state, "undoing") || state.requests.get(request)) return;
        this.#deps.turns.cancelAll(batch, to);
        batch.add({ type: "undo.begin", request, to, plan, rewind, digest });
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
    const { to, seq, plan, rewind } = state.undo;
    try {
      await this.#writer.until(() => state.calls.abandonedSubAgents.size === 0);
      const executor = this.#previewedBy ?? this.#deps.createExecutor(to);
      this.#previewedBy = undefined;
      const by = mintCallId(state.id, seq);
      const objection = (preview: UndoReport): LogosError | undefined => {
        if (plan !== undefined && planDigestOf(preview) !== plan)
          return planChangedError(preview, true);
        const mustStop = rewind && !rewind.force && preview.left.length > 0;
        return mustStop ? effectsLeftError(preview.left, true) : undefined;
      };
      const mayObject = plan !== undefined || rewind?.force === false;
      const end = await executor.execute(by, mayObject ? objection : undefined);
      if (rewind) return await this.#rewind(end, to);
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

  /** An undo that stops part of the way rewinds nothing, and the model is told of it as of any undo. */
  async #rewind(end: UndoEnd, to: number): Promise<void> {
    const { transcript, turns } = this.#deps;
    const { state } = this.#writer;
    const dropped = await readDroppedPart(transcript, state, to);
    const rewound = !end.error && (await readRewind(transcript, state, to, dropped));
    await this.#writer.commit((batch) => {
      if (!rewound) return void batch.add(end);
      const report = { ...end.report, left: [...end.report.left, ...dropped.left] };
      batch.add(rewound.entry);
      batch.add({ ...end, report, notice: noticeOfEffectsLeft(report.left) });
      turns.restoreChart(rewound.chart, batch);
    });
  }
}

function outcomeOf({ error, report }: UndoEnd): Outcome {
  return error ? { error } : { result: report };
}
