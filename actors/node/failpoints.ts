/** The moments of the call cycle at which a drill can strike, in order. */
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

/** An `outward` call that a tool has been refused. Only the tool would otherwise know. */
export type ApprovalRefusal = { withheld: string };

export function isModelFailpoint(point: FailpointName): boolean {
  return point === "before-model" || point === "during-model";
}

/** Set only in a drill. It resolves when the drill lets the process go on. */
export type FailpointHook = ((moment: Failpoint | ApprovalRefusal) => Promise<void>) | undefined;
