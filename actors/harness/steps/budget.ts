import { LogosError } from "../../../protocol/errors.ts";
import { noUsage, type Usage } from "../../../store/session/entries.ts";
import type { SessionState } from "../../../store/session/state.ts";

export interface Limits {
  /** Model calls in one turn. */
  rounds: number;
  /** For one tool call, including any time spent waiting for its provider. */
  callTimeoutMs: number;
  /** How much of a result the model is shown. */
  resultChars: number;
  /** Cold switches in a row with no progress, before the session is set aside. */
  resumes: number;
  turnTokens?: number;
  sessionTokens?: number;
}

type Budget = { left: number; spent: number; of: string };

/** The one that is nearest to being used up. */
export function budgetOf(state: SessionState, limits: Limits): Budget | undefined {
  const budgets: [number | undefined, Usage, string][] = [
    [limits.turnTokens, state.openTurn?.usage ?? noUsage(), '"limits.turnTokens"'],
    [limits.sessionTokens, state.usage, '"limits.sessionTokens"'],
    [state.parent?.tokens, state.usage, "what its parent had left"],
  ];
  return budgets
    .flatMap(([limit, { inputTokens, outputTokens }, name]) => {
      const spent = inputTokens + outputTokens;
      return limit === undefined ? [] : [{ left: limit - spent, spent, of: `${name}, ${limit}` }];
    })
    .sort((a, b) => a.left - b.left)[0];
}

export function assertTokensLeft(state: SessionState, limits: Limits): void {
  const budget = budgetOf(state, limits);
  if (!budget || budget.left > 0) return;
  const message = `The budget is used up: ${budget.spent} tokens were spent against ${budget.of}.`;
  throw new LogosError("token_limit", message);
}

/** Before each model call. To throw there ends the turn, so no chart can retry its way past. */
export function assertWithinBudget(state: SessionState, limits: Limits): void {
  assertTokensLeft(state, limits);
  if ((state.openTurn?.rounds ?? 0) < limits.rounds) return;
  const advice = 'Prompt it to go on, or raise "limits.rounds".';
  throw new LogosError(
    "round_limit",
    `The turn used all of its ${limits.rounds} rounds. ${advice}`,
  );
}
