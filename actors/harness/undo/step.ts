// The step by which a chart takes back its own calls since a savepoint. It uses the same executor as
// `logos undo`, but inside the turn, and leaves the chart and its other steps as they are.

import { type Failure, hasCode, LogosError, toFailure } from "../../../protocol/errors.ts";
import { positionsOfRunningSteps } from "../../../store/chart/persisted-chart.ts";
import type { UndoCall } from "../../../store/session/entries.ts";
import type { Entry } from "../../../store/stream/transcript.ts";
import { stepOf } from "../agent/steps.ts";
import type { SessionBatch } from "../session-writer.ts";
import type { StepAttempt, StepRequest, StepResult, StepRunner } from "../steps/step-runner.ts";
import { UndoExecutor, type UndoExecutorDeps } from "./executor.ts";
import { noticeOf } from "./report.ts";

export class UndoStepRunner implements StepRunner<Entry<UndoCall>> {
  readonly #deps: UndoExecutorDeps;

  constructor(deps: UndoExecutorDeps) {
    this.#deps = deps;
  }

  open({ logic, chart }: StepRequest, batch: SessionBatch): Entry<UndoCall> {
    const { savepoint } = stepOf(logic) as { savepoint: string };
    const to = new Map(Object.entries(chart.savepoints ?? {})).get(savepoint);
    if (to === undefined) {
      const advice = "Use it as an action before the calls that are to be undone.";
      throw new LogosError(
        "agent_failed",
        `The savepoint "${savepoint}" has not been set. ${advice}`,
      );
    }
    const except = [...new Set(positionsOfRunningSteps(chart))];
    return batch.add({ type: "undo.call", call: batch.nextCallId(), savepoint, to, except });
  }

  async run(entry: Entry<UndoCall>, { cancelToken }: StepAttempt): Promise<StepResult> {
    const { writer } = this.#deps;
    const { calls } = writer.state;
    const { call, seq, to, except } = entry;
    try {
      // A sub-agent that is still stopping may yet make calls, or take back its own.
      await writer.until(() => calls.abandonedSubAgents.size === 0, cancelToken.signal);
      const executor = new UndoExecutor(
        this.#deps,
        { after: to, before: seq, except },
        cancelToken,
      );
      const { report, error } = await executor.execute(call);
      // The chart's own calls are not in the conversation, so a model that has had no part is not told.
      const notice = (calls.lastModelEntryAt > to && noticeOf(report, "The agent")) || undefined;
      const outcome = error ? { error } : { result: report };
      return { entries: [{ type: "undo.result", call, report, notice, ...outcome }], ...outcome };
    } catch (thrown) {
      // These errors are not the step's fault, so the call stays open for the next harness.
      const isStorage = writer.broken || hasCode(thrown, "storage_failed", "fenced");
      if (isStorage && !cancelToken.reason) throw thrown;
      const error: Failure = { code: "undo_failed", message: toFailure(thrown).message };
      return { entries: [{ type: "undo.result", call, error }], error };
    }
  }

  abandon({ call }: Entry<UndoCall>, batch: SessionBatch): Failure {
    const message = "The undo was stopped, and may have taken back only some of its calls.";
    const error = { code: "cancelled", message } as const;
    batch.add({ type: "undo.result", call, error });
    return error;
  }
}
