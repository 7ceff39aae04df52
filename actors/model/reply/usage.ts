// Turns a provider's counts of tokens into a `Usage`, and prices it.
import type { LanguageModelV3Usage } from "@ai-sdk/provider";
import {
  addUsage,
  noUsage,
  type Prices,
  roundCost,
  type Usage,
} from "../../../store/session/usage.ts";

/** Counts as a provider gave them. Any may be missing or malformed. `total` is of input and output. */
type Counts = Partial<Record<Exclude<keyof Usage, "cost"> | "total", unknown>>;

/** Version 2 of the SDK's interface gives the counts as bare numbers. */
type V2Usage = Pick<
  Counts,
  "inputTokens" | "outputTokens" | "cachedInputTokens" | "reasoningTokens"
>;

export function usageFrom(counts: Counts): Usage {
  const count = (key: keyof Counts): number => Math.max(Math.round(Number(counts[key])) || 0, 0);
  const [cachedInputTokens, cacheWriteTokens] = [
    count("cachedInputTokens"),
    count("cacheWriteTokens"),
  ];
  const [given, cached] = [count("inputTokens"), cachedInputTokens + cacheWriteTokens];
  // A count of input that is smaller than its cached part cannot include that part.
  const inputTokens = cached > given ? given + cached : given;
  // Gemini and xAI count thinking only in the total, though it is paid for as output.
  const outputTokens = Math.max(count("outputTokens"), count("total") - inputTokens);
  const unlisted = count("outputTokens") > 0 ? outputTokens - count("outputTokens") : 0;
  const reasoningTokens = Math.min(count("reasoningTokens") || unlisted, outputTokens);
  const usage = { inputTokens, outputTokens, cachedInputTokens, cacheWriteTokens, reasoningTokens };
  // The sum leaves out the optional counts that are 0.
  return addUsage(noUsage(), usage);
}

export function usageFromSdk(usage: LanguageModelV3Usage): Usage {
  const { inputTokens: input, outputTokens: output } = usage;
  if (typeof input !== "object") return usageFrom(usage as V2Usage);
  return usageFrom({
    inputTokens: input?.total,
    cachedInputTokens: input?.cacheRead,
    cacheWriteTokens: input?.cacheWrite,
    outputTokens: output?.total,
    reasoningTokens: output?.reasoning,
  });
}

export function withCost(usage: Usage, prices: Prices): Usage {
  const { inputTokens, outputTokens, cachedInputTokens = 0, cacheWriteTokens = 0 } = usage;
  const { input, output, cachedInput = input, cacheWrite = input } = prices;
  const perMillion =
    Math.max(inputTokens - cachedInputTokens - cacheWriteTokens, 0) * input +
    cachedInputTokens * cachedInput +
    cacheWriteTokens * cacheWrite +
    outputTokens * output;
  return { ...usage, cost: roundCost(perMillion / 1e6) };
}
