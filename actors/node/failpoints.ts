/** The places in the cycle of a call where a drill can inject a fault, in order. */
const inCalls = [
  "before-model",
  "during-model",
  "before-tool",
  "inside-tool",
  "during-tool",
  "before-reply",
  "after-return",
  "after-append",
  "after-announce",
] as const;

const elsewhere = [
  "during-timer",
  "during-undo",
  "during-swap",
  "during-migration",
  "after-commit",
] as const;

export const failpointNames = [...inCalls, ...elsewhere] as const;

export type FailpointName = (typeof failpointNames)[number];

/**
 * `call` is the call's id, or what else tells this timer, swap or commit from the next. `plugin` is set
 * where a plugin's process has stopped with no tool. `hasResult` is set at `during-tool` if the run did not fail.
 */
export type Failpoint = {
  point: FailpointName;
  call: string;
  session?: string;
  tool?: string;
  plugin?: string;
  hasResult?: boolean;
};

/** Tells a drill that a tool's `reconcile` has returned null for the call `notFound`, which may now run again. */
export type ReconcileReport = { notFound: string };

/** Tells a drill that a tool's own call to the `outward` tool named `withheld` lacked approval. */
export type ApprovalRefusal = { withheld: string };

/** Tells a drill that the harness of the session named `harness` has started in this process, or ended. */
export type HarnessChange = { harness: string; hasEnded: boolean };

export function isModelFailpoint(point: FailpointName): boolean {
  return point === "before-model" || point === "during-model";
}

export function isToolFailpoint(point: FailpointName): boolean {
  return (
    point === "during-undo" || (inCalls.some((each) => each === point) && !isModelFailpoint(point))
  );
}

/** Runs a tool so that it can be interrupted part of the way through. */
export type AroundRun = <T>(run: () => Promise<T>) => Promise<T>;

/**
 * Called at each failpoint, and resolves when the drill lets the process go on. At `before-tool` it may
 * resolve to the function that must run the tool. It is unset outside a drill.
 */
export type FailpointHook =
  | ((
      failpoint: Failpoint | ApprovalRefusal | HarnessChange | ReconcileReport,
    ) => Promise<AroundRun | undefined>)
  | undefined;
