/** The moments of the call cycle at which a drill can strike, in order. */
export const points = [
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

/** Set only in a drill. It resolves when the drill lets the process go on. */
export type Reach = ((moment: Moment) => Promise<void>) | undefined;
