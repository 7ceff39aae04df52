import { LogosError } from "../../../../protocol/errors.ts";
import type { SessionState } from "../../../../store/session/state.ts";
import { noUsage, type Usage } from "../../../../store/session/usage.ts";
import type { OwnerBudget } from "./owner-budget.ts";

export interface SessionLimits {
  /** The most model replies in one turn. */
  rounds: number;
  /** The time limit of one tool call, including any wait for its provider. */
  callTimeoutMs: number;
  /** The most characters of one result that the model is shown. */
  resultChars: number;
  /** The most cold switches in a row with no progress, before the session is put on hold. */
  resumes: number;
  turnTokens?: number;
  sessionTokens?: number;
  ownerBudget?: OwnerBudget;
}

type Budget = { left: number; spent: number; of: string };

/** Returns the token budget that has the least left, if any applies. */
export function budgetOf(state: SessionState, limits: SessionLimits): Budget | undefined {
  const budgets: [number | undefined, Usage, string][] = [
    [limits.turnTokens, state.openTurn?.usage ?? noUsage(), '"limits.turnTokens"'],
    [limits.sessionTokens, state.usage, '"limits.sessionTokens"'],
    [state.parent?.tokens, state.usage, "what its parent had left"],
  ];
  let least: Budget | undefined;
  for (const [limit, { inputTokens, outputTokens }, name] of budgets) {
    const spent = inputTokens + outputTokens;
    if (limit !== undefined && limit - spent < (least?.left ?? Infinity))
      least = { left: limit - spent, spent, of: `${name}, ${limit}` };
  }
  return least;
}

export function assertTokensLeft(state: SessionState, limits: SessionLimits): void {
  const budget = budgetOf(state, limits);
  if (!budget || budget.left > 0) return;
  const message = `The budget is used up: ${budget.spent} tokens were spent against ${budget.of}.`;
  throw new LogosError("token_limit", message);
}

/** Called before each model call. The error ends the turn, so a chart cannot retry past a limit. */
export function assertWithinBudget(state: SessionState, limits: SessionLimits): void {
  assertTokensLeft(state, limits);
  if ((state.openTurn?.rounds ?? 0) < limits.rounds) return;
  const advice = 'Prompt it to go on, or raise "limits.rounds".';
  throw new LogosError(
    "round_limit",
    `The turn used all of its ${limits.rounds} rounds. ${advice}`,
  );
}
