// A map is an ordinary machine that spawns the step for each item of its input. Its state
// names and context keys are stored in sessions, and must not change.
import {
  type AnyActorLogic,
  type AnyStateMachine,
  createMachine,
  enqueueActions,
  type PromiseActorLogic,
  sendTo,
} from "xstate";
import { type Failure, messageOf } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import type { AbortedStep } from "../../../store/chart/persisted-chart.ts";
import { traitsOf, withTraits } from "../../chart/traits.ts";
import { assertOnlyKeys, assertValid, assertWholeNumber } from "../../node/validate.ts";
import { stepOf } from "./steps.ts";

export interface MapOptions<Item> {
  /** The most items that run at once, up to 256. The default is 8. */
  concurrency?: number;
  /**
   * With `stop`, the default, no item starts after one has failed, and the step fails once those that
   * are running have ended. With `collect`, every item runs, and gives `{ output }` or `{ error }`.
   */
  errors?: "stop" | "collect";
  /** Returns the id by which an item's step is known. The default is the map's id, a dot and the index. */
  id?(item: Item, index: number): string;
}

/** How one item of a map ended. */
export type Settled<Output> = { output: Output } | { error: Failure };

/** An item has no result until it has ended. The first `started` items have been started. */
type Context = {
  items: Json[];
  ids: string[];
  results: (Settled<Json> | null)[];
  started: number;
  firstFailed?: number;
};

const maxItems = 1000;
const maxConcurrency = 256;
const maxIdChars = 200;

/**
 * Returns a step that takes a list of inputs, runs `step` for each, and gives the results in that order.
 *
 * @example
 * setup({ actors: { sendAll: map(steps.tool.named("send"), { concurrency: 4 }) } });
 */
export function map<Output, Input>(
  step: PromiseActorLogic<Output, Input>,
  options: MapOptions<Input> & { errors: "collect" },
): PromiseActorLogic<Settled<Output>[], Input[]>;
/** Returns a step that runs `step` for each of a list of inputs, until one fails. */
export function map<Output, Input>(
  step: PromiseActorLogic<Output, Input>,
  options?: MapOptions<Input>,
): PromiseActorLogic<Output[], Input[]>;
export function map(step: AnyActorLogic, options: MapOptions<Json> = {}): AnyActorLogic {
  try {
    return mapMachine(step, options);
  } catch (error) {
    throw new Error(`map(): ${messageOf(error)}`);
  }
}

function mapMachine(step: AnyActorLogic, options: MapOptions<Json>): AnyStateMachine {
  assertValid(
    stepOf(step) || traitsOf(step).wrapper === "retry",
    "it takes a step, or a retry() of one",
  );
  assertOnlyKeys(options, ["concurrency", "errors", "id"]);
  const { concurrency = 8, errors = "stop", id } = options;
  assertWholeNumber("concurrency", concurrency, 1, maxConcurrency);
  assertValid(errors === "stop" || errors === "collect", '"errors" must be "stop" or "collect"');
  assertValid(id === undefined || typeof id === "function", '"id" must be a function');
  const isStopping = ({ firstFailed }: Context): boolean =>
    errors === "stop" && firstFailed !== undefined;

  const machine = createMachine(
    {
      id: "map",
      types: {} as { context: Context },
      context: ({ input, self }) => contextFor(input, id ?? ((_, index) => `${self.id}.${index}`)),
      output: ({ context: { results } }) =>
        errors === "collect" ? results : results.map((each) => (each as { output: Json }).output),
      initial: "running",
      states: {
        running: {
          entry: "startItems",
          on: {
            "xstate.done.actor.*": { actions: ["keepResult", "startItems"] },
            "xstate.error.actor.*": { actions: ["keepResult", "startItems"] },
          },
          always: [
            { guard: "hasStopped", target: "failed" },
            { guard: "isComplete", target: "done" },
          ],
        },
        // Nothing here takes this error, so it becomes the map's own, with all its fields.
        failed: {
          entry: sendTo(
            ({ self }) => self,
            ({ context }) => ({ type: "xstate.error.actor.item", error: errorOf(context) }),
          ),
        },
        done: { type: "final" },
      },
    },
    {
      actors: { step },
      guards: {
        hasStopped: ({ context }) => isStopping(context) && countRunning(context) === 0,
        isComplete: ({ context }) => !context.results.includes(null),
      },
      actions: {
        startItems: enqueueActions(({ context, enqueue }) => {
          const { items, ids, started } = context;
          const free = isStopping(context) ? 0 : concurrency - countRunning(context);
          const upTo = Math.min(started + Math.max(free, 0), items.length);
          for (let index = started; index < upTo; index += 1)
            enqueue.spawnChild("step", { id: ids[index], input: items[index] });
          enqueue.assign({ started: upTo });
        }),
        keepResult: enqueueActions(
          ({ context, event: { actorId, output = null, error }, enqueue }) => {
            const index = context.ids.indexOf(actorId);
            enqueue.assign({
              results: context.results.with(index, error ? { error } : { output }),
              firstFailed: context.firstFailed ?? (error && index),
            });
          },
        ),
      },
    },
  );
  const ending = errors === "stop" ? "until one fails" : "collecting errors";
  const each = `for each item, ${concurrency} at once, ${ending}`;
  const label = [traitsOf(step).label, each].filter(Boolean).join(", ");
  return withTraits(machine, {
    wrapper: "map",
    label,
    endedSteps: (context) => endedSteps(context as Context),
  });
}

function contextFor(items: unknown, idOf: (item: Json, index: number) => unknown): Context {
  assertValid(
    Array.isArray(items) && items.length <= maxItems,
    `The input of a map is a list of at most ${maxItems} items.`,
  );
  const ids = new Set<string>();
  for (const id of items.map((item, index) => idOf(item, index))) {
    const isValid = typeof id === "string" && id && id.length <= maxIdChars && !(id in {});
    const shown = `${JSON.stringify(id)}`.slice(0, 80);
    assertValid(
      isValid,
      `The id of a map's item is 1 to ${maxIdChars} characters, and cannot be ${shown}.`,
    );
    assertValid(!ids.has(id), `Two items of a map have the id ${shown}.`);
    ids.add(id);
  }
  return { items, ids: [...ids], results: items.map(() => null), started: 0 };
}

function countRunning({ results, started }: Context): number {
  return started - results.filter(Boolean).length;
}

/** An unknown outcome comes before the first error, so that a retry further up does not repeat it. */
function errorOf({ results, firstFailed = 0 }: Context): object {
  const failures = results.map((each) => (each && "error" in each ? each.error : undefined));
  const unknown = failures.findIndex((error) => error?.code === "outcome_unknown");
  const index = unknown < 0 ? firstFailed : unknown;
  return { ...failures[index], index, results };
}

function endedSteps({ ids, results }: Context): AbortedStep[] {
  return results.flatMap((result, index) =>
    result ? { id: ids[index] as string, ...result } : [],
  );
}
