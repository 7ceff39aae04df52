import { assign, fromPromise, setup } from "xstate";
import { backoffMs } from "../../protocol/async/backoff.ts";
import { type Failure, messageOf, toFailure } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { type ModelAnswer, Retryable } from "./model.ts";

interface RetryInput {
  /** Why the last attempt failed. */
  error: unknown;
  maxRetries: number;
  attempt(signal: AbortSignal): Promise<ModelAnswer>;
  onRetry(retry: { reason: string; delayMs: number }): void;
}

interface RetryContext extends RetryInput {
  retries: number;
  delayMs: number;
  answer?: ModelAnswer;
}

const firstBackoffMs = 500;
const longestBackoffMs = 30_000;
const longestRetryAfterMs = 5 * 60_000;

function delayAfter(error: unknown, retries: number): number {
  const fullMs = backoffMs(retries + 1, firstBackoffMs, longestBackoffMs);
  // The jitter keeps sessions that failed together from coming back together.
  const jitteredMs = Math.round(fullMs * (0.75 + Math.random() / 4));
  return (error instanceof Retryable ? error.afterMs : undefined) ?? jitteredMs;
}

function explain({ error, retries, delayMs }: RetryContext): Failure {
  if (!(error instanceof Retryable)) return toFailure(error);
  const why =
    delayMs > longestRetryAfterMs
      ? `It asks for a wait of ${Math.ceil(delayMs / 1000)} s, which is too long to hold the turn.`
      : `Gave up after ${retries + 1} ${retries === 0 ? "try" : "tries"}.`;
  return { code: "model_failed", message: `${messageOf(error)} ${why}` };
}

/** The statechart of a model call whose first attempt has failed. It retries a `Retryable` failure. */
export const retryMachine = setup({
  types: {
    input: {} as RetryInput,
    context: {} as RetryContext,
    events: {} as { type: "abort"; reason: unknown },
    output: {} as Outcome,
  },
  actors: {
    attempt: fromPromise<ModelAnswer, RetryInput>(({ input, signal }) => input.attempt(signal)),
  },
  guards: {
    worthRetrying: ({ context: { error, retries, maxRetries, delayMs } }) =>
      error instanceof Retryable && retries < maxRetries && delayMs <= longestRetryAfterMs,
  },
  actions: {
    reportRetry: ({ context: { onRetry, error, delayMs } }) =>
      onRetry({ reason: messageOf(error), delayMs }),
    countRetry: assign({ retries: ({ context }) => context.retries + 1 }),
  },
  delays: { backoff: ({ context }) => context.delayMs },
}).createMachine({
  id: "modelCall",
  context: ({ input }) => ({ ...input, retries: 0, delayMs: delayAfter(input.error, 0) }),
  output: ({ context }) =>
    context.answer ? { result: context.answer } : { error: explain(context) },
  initial: "deciding",
  on: { abort: { target: ".failed", actions: assign({ error: ({ event }) => event.reason }) } },
  states: {
    requesting: {
      invoke: {
        src: "attempt",
        input: ({ context }) => context,
        onDone: { target: "answered", actions: assign({ answer: ({ event }) => event.output }) },
        onError: {
          target: "deciding",
          actions: assign(({ context, event: { error } }) => ({
            error,
            delayMs: delayAfter(error, context.retries),
          })),
        },
      },
    },
    deciding: { always: [{ guard: "worthRetrying", target: "backingOff" }, { target: "failed" }] },
    backingOff: {
      entry: "reportRetry",
      after: { backoff: { target: "requesting", actions: "countRetry" } },
    },
    answered: { type: "final" },
    failed: { type: "final" },
  },
});
