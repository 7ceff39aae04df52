import type { Usage } from "../../store/session/usage.ts";

const cents = new Intl.NumberFormat("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** A cost has no currency, since the config's `prices` name none. A small one keeps three digits. */
export function costText(cost: number): string {
  return (cost >= 1 ? cents : digits).format(cost);
}

/** Gives a text such as "1,234 tokens in (1,000 cached), 70 out (60 reasoning), cost 0.0021". */
export function usageText(usage: Usage): string {
  const { inputTokens, outputTokens, cachedInputTokens, reasoningTokens, cost } = usage;
  const part = (count: number | undefined, what: string): string =>
    count ? ` (${count.toLocaleString()} ${what})` : "";
  return [
    `${inputTokens.toLocaleString()} tokens in${part(cachedInputTokens, "cached")}`,
    `${outputTokens.toLocaleString()} out${part(reasoningTokens, "reasoning")}`,
    ...(cost === undefined ? [] : [`cost ${costText(cost)}`]),
  ].join(", ");
}
