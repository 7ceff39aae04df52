/** The places in the cycle of a call where a drill can inject a fault, in order. */
export const failpointNames = [
  "before-model",
  "during-model",
  "before-tool",
  "during-tool",
  "before-reply",
  "after-return",
  "after-append",
  "after-announce",
] as const;

export type FailpointName = (typeof failpointNames)[number];

export type Failpoint = { point: FailpointName; call: string; session?: string; tool?: string };

/** Tells a drill that a tool's own call to the `outward` tool named `withheld` lacked approval. */
export type ApprovalRefusal = { withheld: string };

/** Tells a drill that the harness of the session named `harness` has started in this process, or ended. */
export type HarnessChange = { harness: string; hasEnded: boolean };

export function isModelFailpoint(point: FailpointName): boolean {
  return point === "before-model" || point === "during-model";
}

/** Called at each failpoint, and resolves when the drill lets the process go on. Unset outside a drill. */
export type FailpointHook =
  ((failpoint: Failpoint | ApprovalRefusal | HarnessChange) => Promise<void>) | undefined;
