import type { AnyActorLogic } from "xstate";
import { LogosError } from "../../../protocol/errors.ts";
import { isObject } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { OpenCall } from "../../../store/session/calls.ts";
import type { SessionBody } from "../../../store/session/entries.ts";
import type { Batch } from "../session-writer.ts";

/** How a call ended: the entries that record it, then what the chart is told or the step's next call. */
export type StepResult = { entries: SessionBody[] } & (Outcome | { next(batch: Batch): OpenCall });

/** An actor that a chart has started. */
export type StepRequest = { id: string; logic: AnyActorLogic; src: string; input: unknown };

export type StepAttempt = { logic: AnyActorLogic; signal: AbortSignal };

/** The work behind a durable actor. */
export interface StepRunner<Call extends OpenCall = OpenCall> {
  /** Records the call, in the commit of the transition that starts it. To throw fails the turn. */
  open(step: StepRequest, batch: Batch): Call;
  /** May run again for the same call in a later process. A rejection leaves the call open. */
  run(call: Call, attempt: StepAttempt): Promise<StepResult>;
  /** Closes a call which the chart has stopped waiting for. */
  abandon(call: Call, batch: Batch): void;
}

const kinds = {
  string: (value: unknown) => typeof value === "string",
  text: (value: unknown) => typeof value === "string" && value.trim() !== "",
  boolean: (value: unknown) => typeof value === "boolean",
  object: isObject,
  "string[]": (value: unknown) =>
    Array.isArray(value) && value.every((item) => typeof item === "string"),
};

/** A chart in JavaScript has had no type check. A key that ends in `?` may be left out. */
export function checkInput<Input>(
  step: string,
  input: unknown = {},
  shape: Record<string, keyof typeof kinds>,
): Input {
  const rules = Object.entries(shape);
  const given = isObject(input) ? input : { [String(input)]: input };
  const wrong =
    Object.keys(given).find(
      (key) => !Object.hasOwn(shape, key) && !Object.hasOwn(shape, `${key}?`),
    ) ??
    rules.find(([key, kind]) => {
      const value = given[key.replace("?", "")];
      return !kinds[kind](value) && !(value === undefined && key.endsWith("?"));
    })?.[0];
  if (wrong === undefined) return given as Input;
  const wanted = rules.map(([key, kind]) => `${key}: ${kind}`).join(", ");
  const shown = JSON.stringify(wrong.replace(/\?$/, "").slice(0, 80));
  throw new LogosError(
    "agent_failed",
    `The input of a ${step} step is { ${wanted} }. Check ${shown}.`,
  );
}
