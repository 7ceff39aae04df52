// The interface between the interpreter and each type of step. To add a type of step:
//
//   1. Give charts an actor for it, and a `StepDefinition`, in ../agent/steps.ts.
//   2. Declare its call and result entries in store/session/entries.ts. Add them to `OpenCall` and
//      `apply` in calls.ts there, and to `#reduceCalls` in state.ts. Then run `npm run api`.
//   3. Write its `StepRunner` in this folder. actor-step.ts is the smallest example.
//   4. Add it to `openingEntryTypes` in ../interpreter/chart-recorder.ts, and to ../harness.ts.
//   5. Display it: runtime/render/entries.ts, `progressLabels` in runtime/cli/sessions/show-turn.ts,
//      runtime/inspector/history/items.ts, and cursor.ts and conventions.ts in actors/traces/.
//   6. If it waits with no harness, as for a person, exclude it from `SessionCalls.hasRunningCall`,
//      and follow approval through `phaseOf`, `blockedReason`, `statusOf` and `Turns.decide`.
//   7. If it has an outside effect, add it to ../undo/session-calls.ts, or undo will not report it.

import type { AnyActorLogic } from "xstate";
import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import { type Failure, LogosError } from "../../../protocol/errors.ts";
import { isObject } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { PersistedRootChart } from "../../../store/chart/persisted-chart.ts";
import type { OpenCall } from "../../../store/session/calls/calls.ts";
import type { SessionBody } from "../../../store/session/entries.ts";
import type { SessionBatch } from "../session-writer.ts";

/** How a call ended: the entries that record it, and the step's outcome or else its next call. */
export type StepResult = {
  entries: SessionBody[];
  /** Adds entries that depend on the session's state at the commit, ahead of `entries`. */
  prepare?(batch: SessionBatch): void;
} & (Outcome | { next(batch: SessionBatch): OpenCall });

/** An actor that a chart has started. `chart` is that chart, as the same batch will record it. */
export type StepRequest = {
  id: string;
  logic: AnyActorLogic;
  src: string;
  input: unknown;
  chart: PersistedRootChart;
};

export type StepAttempt = { logic: AnyActorLogic; cancelToken: CancelToken };

/** Does the work of one type of step. */
export interface StepRunner<Call extends OpenCall = OpenCall> {
  /** Adds the call's entry to the batch of the transition that starts it. A throw fails the turn. */
  open(step: StepRequest, batch: SessionBatch): Call;
  /**
   * Makes the call once its entry is committed. Each later harness that finds the call open runs it
   * again, so `run` must be safe to repeat: if `call.epoch` is not the writer's, an earlier harness
   * may have made the call. A rejection ends the harness, and leaves the call open.
   */
  run(call: Call, attempt: StepAttempt): Promise<StepResult>;
  /** Adds a result for a call that the chart has stopped waiting for, and returns its error. */
  abandon(call: Call, batch: SessionBatch): Failure;
}

const typeChecks = {
  string: (value: unknown) => typeof value === "string",
  text: (value: unknown) => typeof value === "string" && value.trim() !== "",
  boolean: (value: unknown) => typeof value === "boolean",
  object: isObject,
  "string[]": (value: unknown) =>
    Array.isArray(value) && value.every((item) => typeof item === "string"),
};

/** Checks a step's input, which JavaScript charts get no types for. A key ending in `?` is optional. */
export function checkInput<Input>(
  step: string,
  input: unknown = {},
  shape: Record<string, keyof typeof typeChecks>,
): Input {
  const rules = Object.entries(shape);
  const given = isObject(input) ? input : { [String(input)]: input };
  const wrongKey =
    Object.keys(given).find(
      (key) => !Object.hasOwn(shape, key) && !Object.hasOwn(shape, `${key}?`),
    ) ??
    rules.find(([key, type]) => {
      const value = given[key.replace("?", "")];
      return !typeChecks[type](value) && !(value === undefined && key.endsWith("?"));
    })?.[0];
  if (wrongKey === undefined) return given as Input;
  const wanted = rules.map(([key, type]) => `${key}: ${type}`).join(", ");
  const shown = JSON.stringify(wrongKey.replace(/\?$/, "").slice(0, 80));
  throw new LogosError(
    "agent_failed",
    `The input of a ${step} step is { ${wanted} }. Check ${shown}.`,
  );
}
