// The two kinds of prompt cache that providers keep. Both compare whole blocks, byte for byte, and
// neither forgets anything in the time that a test takes.
import { type Block, type PromptCache, tokensInBlocks } from "./wire-format.ts";

const keyOf = (blocks: Block[], length: number) =>
  blocks
    .slice(0, length)
    .map(({ json }) => json)
    .join("\n");

/** Serves the longest prefix that a prompt shares with an earlier one, in multiples of `step` tokens. */
export function prefixCache({ minTokens, step = 1 }): PromptCache {
  const prompts: Block[][] = [];
  return (blocks) => {
    const shared = prompts.map((earlier) => {
      const differs = blocks.findIndex(({ json }, i) => json !== earlier[i]?.json);
      return tokensInBlocks(differs < 0 ? blocks : blocks.slice(0, differs));
    });
    prompts.push(blocks);
    const tokens = Math.max(0, ...shared);
    return { cached: tokens < minTokens ? 0 : tokens - (tokens % step), written: 0 };
  };
}

/**
 * Stores a prefix only where it ends in a breakpoint. From each breakpoint it looks for a stored prefix
 * at `lookback` positions, of which the breakpoint's own is the first.
 */
export function breakpointCache({ minTokens, lookback }): PromptCache {
  const stored = new Set<string>();
  return (blocks) => {
    const tokensUpTo = (length: number) => tokensInBlocks(blocks.slice(0, length));
    const ends = blocks
      .flatMap(({ isBreakpoint }, i) => (isBreakpoint ? [i + 1] : []))
      .filter((end) => tokensUpTo(end) >= minTokens);
    const found = ends
      .flatMap((end) => Array.from({ length: Math.min(lookback, end) }, (_, back) => end - back))
      .filter((length) => stored.has(keyOf(blocks, length)));
    for (const end of ends) stored.add(keyOf(blocks, end));
    const cached = tokensUpTo(Math.max(0, ...found));
    return { cached, written: tokensUpTo(Math.max(0, ...ends)) - cached };
  };
}
