// A retry is an ordinary machine around the step, so each attempt is a call of its own
// and each wait is a timer. Its state names and context keys are stored in sessions, and must not change.
import {
  type AnyActorLogic,
  type AnyStateMachine,
  assign,
  createMachine,
  enqueueActions,
  type PromiseActorLogic,
} from "xstate";
import { backoffMs } from "../../../protocol/async/backoff.ts";
import { maxTimeoutMs } from "../../../protocol/async/deadlines.ts";
import { type ErrorCode, type Failure, messageOf } from "../../../protocol/errors.ts";
import { timeText } from "../../chart/outline.ts";
import { traitsOf, withTraits } from "../../chart/traits.ts";
import { assertOnlyKeys, assertValid, assertWholeNumber } from "../../node/validate.ts";
import { stepOf } from "./steps.ts";

export interface RetryOptions {
  /** The most times that the step runs, the first included, up to 1,000. The default is 3. */
  attempts?: number;
  /** The wait before the second attempt, in milliseconds. Each later one is twice as long. The default is 1,000. */
  backoffMs?: number;
  /** The longest wait, in milliseconds. The default is 60,000, or `backoffMs` if that is more. */
  maxBackoffMs?: number;
  /**
   * The errors to retry: their codes, or a test. The default is `tool_failed`, `timeout`, `provider_failed`,
   * `model_failed`, `invalid_output` and `undo_failed`. `outcome_unknown` is never retried.
   */
  on?: Exclude<ErrorCode, "outcome_unknown">[] | ((error: Failure) => boolean);
}

const maxAttempts = 1000;
const defaultCodes: RetryOptions["on"] = [
  "tool_failed",
  "timeout",
  "provider_failed",
  "model_failed",
  "invalid_output",
  "undo_failed",
];

/**
 * Returns a step that runs `step` again when it fails, after a wait that grows.
 *
 * @example
 * setup({ actors: { probe: retry(steps.tool.named("probe"), { attempts: 5 }) } });
 */
export function retry<Output, Input>(
  step: PromiseActorLogic<Output, Input>,
  options: RetryOptions = {},
): PromiseActorLogic<Output, Input> {
  try {
    return retryMachine(step, options) as AnyActorLogic;
  } catch (error) {
    throw new Error(`retry(): ${messageOf(error)}`);
  }
}

function retryMachine(step: AnyActorLogic, options: RetryOptions): AnyStateMachine {
  assertValid(
    traitsOf(step).wrapper !== "map",
    "it would repeat the items of a map that had succeeded. Write map(retry(step))",
  );
  assertValid(stepOf(step), "it takes a step, such as steps.tool");
  assertOnlyKeys(options, ["attempts", "backoffMs", "maxBackoffMs", "on"]);
  const { attempts = 3, backoffMs: firstMs = 1000, on = defaultCodes } = options;
  const { maxBackoffMs = Math.max(firstMs, 60_000) } = options;
  assertWholeNumber("attempts", attempts, 1, maxAttempts);
  assertWholeNumber("backoffMs", firstMs, 0, maxTimeoutMs);
  assertWholeNumber("maxBackoffMs", maxBackoffMs, firstMs, maxTimeoutMs);
  assertValid(
    typeof on === "function" || Array.isArray(on),
    '"on" must be a list of codes, or a function',
  );
  const codes: string[] = Array.isArray(on) ? on : [];
  assertValid(
    !codes.includes("outcome_unknown"),
    'a step cannot be retried on "outcome_unknown", since its effect may have taken place',
  );
  const isRetried = (error: Failure): boolean =>
    error.code !== "outcome_unknown" &&
    (typeof on === "function" ? on(error) : codes.includes(error.code));

  const machine = createMachine(
    {
      id: "retry",
      context: ({ input }) => ({
        input,
        attempt: 1,
        output: undefined as unknown,
        error: undefined as unknown,
      }),
      output: ({ context }) => context.output,
      initial: "trying",
      states: {
        trying: {
          // The step takes the retry's own id, which is the one that the chart knows it by.
          entry: enqueueActions(({ context: { input }, self, enqueue }) =>
            enqueue.spawnChild("step", { id: self.id, input }),
          ),
          on: {
            "xstate.done.actor.*": {
              target: "done",
              actions: assign({ output: ({ event }) => event.output }),
            },
            // An error that this guard refuses is unhandled, and so becomes the retry's own.
            "xstate.error.actor.*": {
              guard: "mayRetry",
              target: "waiting",
              actions: assign({ error: ({ event }) => event.error }),
            },
          },
        },
        waiting: {
          after: {
            backoff: {
              target: "trying",
              actions: assign({ attempt: ({ context }) => context.attempt + 1, error: undefined }),
            },
          },
        },
        done: { type: "final" },
      },
    },
    {
      actors: { step },
      guards: {
        mayRetry: ({ context, event }) => context.attempt < attempts && isRetried(event.error),
      },
      delays: { backoff: ({ context }) => backoffMs(context.attempt, firstMs, maxBackoffMs) },
    },
  );
  const retries = `up to ${attempts} attempts, from ${timeText(firstMs)} apart`;
  const label = [traitsOf(step).label, retries].filter(Boolean).join(", ");
  return withTraits(machine, {
    wrapper: "retry",
    label,
    endedSteps: ({ error }, id) => (error ? [{ id, error: error as Failure }] : []),
  });
}
