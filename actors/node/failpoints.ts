/** The moments of the call cycle at which a drill can strike, in order. */
export const points = [
  "before-model",
  "during-model",
  "before-tool",
  "during-tool",
  "before-reply",
  "after-return",
  "after-append",
  "after-announce",
] as const;

export type Point = (typeof points)[number];

export type Moment = { point: Point; call: string; session?: string; tool?: string };

/** An `outward` call that a tool has been refused. Only the tool would otherwise know. */
export type Withheld = { withheld: string };

export function isModelPoint(point: Point): boolean {
  return point === "before-model" || point === "during-model";
}

/** Set only in a drill. It resolves when the drill lets the process go on. */
export type Reach = ((moment: Moment | Withheld) => Promise<void>) | undefined;
