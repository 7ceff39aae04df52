/** What model calls have used, as their providers count it. An optional count is absent if it is 0. */
export type Usage = {
  /** Every token that the model read, whether or not it was cached. */
  inputTokens: number;
  /** Every token that the model wrote, including its reasoning. */
  outputTokens: number;
  /** The part of `inputTokens` that was read from the provider's prompt cache. */
  cachedInputTokens?: number;
  /** The part of `inputTokens` that was written to that cache, if the provider counts it. */
  cacheWriteTokens?: number;
  /** The part of `outputTokens` that was reasoning, if the provider counts it. */
  reasoningTokens?: number;
  /** The cost, in the currency of the config's `prices`. It is absent if no model had any. */
  cost?: number;
};

export const optionalCounts = ["cachedInputTokens", "cacheWriteTokens", "reasoningTokens"] as const;

export function noUsage(): Usage {
  return { inputTokens: 0, outputTokens: 0 };
}

export function addUsage(a: Usage, b: Usage): Usage {
  const sum: Usage = {
    inputTokens: a.inputTokens + b.inputTokens,
    outputTokens: a.outputTokens + b.outputTokens,
  };
  for (const key of optionalCounts) if (a[key] || b[key]) sum[key] = (a[key] ?? 0) + (b[key] ?? 0);
  if ((a.cost ?? b.cost) !== undefined) sum.cost = roundCost((a.cost ?? 0) + (b.cost ?? 0));
  return sum;
}

/** Rounds to twelve places, so that the errors of floating point do not show in a sum. */
export function roundCost(cost: number): number {
  return Number(cost.toFixed(12));
}

/** What a million tokens of each kind cost. */
export type Prices = { input: number; output: number; cachedInput?: number; cacheWrite?: number };
