import { fromPromise } from "xstate";
import type { Failure } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { ModelReply, SessionBody } from "../../store/session-entries.ts";
import type { OpenCall } from "../../store/session-fold.ts";
import type { Batch } from "./session-log.ts";

export type ToolInput = {
  name: string;
  args: Json;
  /** Which of the calls in the model's last reply this is, if the model asked for it. */
  asked?: number;
  flaw?: string;
};

export type ModelOutput = { text: string; calls: ToolInput[]; finish: ModelReply["finish"] };

function outsideLogos(): never {
  throw new Error("A durable step runs only inside a Logos session.");
}

/** The durable actors. They lend a chart their types; the interpreter does their work. */
export const steps = {
  model: fromPromise<ModelOutput, undefined>(outsideLogos),
  tool: fromPromise<Json, ToolInput>(outsideLogos),
};

export type StepName = keyof typeof steps;

/** How a step ended: the entries that record it, and what the chart is told. */
export type Settlement = { entries: SessionBody[] } & ({ output: unknown } | { error: Failure });

/** The work behind a durable actor. */
export interface StepRunner<Call extends OpenCall = OpenCall> {
  /** Records the call, in the commit of the transition that starts it. */
  open(input: unknown, batch: Batch): Call;
  /** May run again for the same call in a later process. A rejection leaves the call open. */
  run(call: Call, attempt: { signal: AbortSignal; resent: boolean }): Promise<Settlement>;
  /** Closes a call which the chart has stopped waiting for. */
  abandon(call: Call, batch: Batch): void;
}
