// Keeps a session within `limits.ownerBudget`. `ModelStep` checks the budget before each model call, and
// charges the reply before it records it. The totals are with the supervisor, since an owner's sessions
// run in many processes. A session with no owner, or in a config with no such budget, makes no call.
import type { Bus } from "../../../../protocol/bus/bus.ts";
import { Caller } from "../../../../protocol/calls/caller.ts";
import { type Failure, toFailure } from "../../../../protocol/errors.ts";
import type { Json } from "../../../../protocol/json.ts";
import { systemCalls, systemNodes } from "../../../../protocol/names.ts";
import type { Profile } from "../../../../store/session/profile.ts";
import type { Usage } from "../../../../store/session/usage.ts";
import { type Period, periods, type Spending } from "../../../../store/system/spending.ts";

type Allowances = Partial<Record<Period, { tokens?: number; cost?: number }>>;

/** The config's `limits.ownerBudget`. */
export type OwnerBudget = Allowances & { plans?: Record<string, Allowances> };

/**
 * The arguments of `logos:spend`, whose answer is the owner's `Spending`. `charge` is recorded first,
 * unless its call has been charged before. With `about`, the answer is null if that call has been charged.
 */
export type SpendArgs = { owner: string; charge?: { call: string; usage: Usage }; about?: string };

export class OwnerAccount {
  readonly #owner: string;
  readonly #allowances: Allowances;
  readonly #caller: Caller;

  /** Returns undefined if the session has no budget to keep. */
  static of(
    { owner, metadata }: Profile,
    budget: OwnerBudget | undefined,
    { bus, caller }: { bus: Bus; caller: Caller },
  ): OwnerAccount | undefined {
    if (owner === undefined || !budget) return undefined;
    // The harness's own caller may have all its calls to the supervisor waiting for sub-agents' slots.
    return new OwnerAccount(owner, allowancesOf(budget, metadata?.plan), new Caller(bus, caller));
  }

  private constructor(owner: string, allowances: Allowances, caller: Caller) {
    this.#owner = owner;
    this.#allowances = allowances;
    this.#caller = caller;
  }

  /** Returns why this model call may not be made. One that was charged before a kill may be finished. */
  async refusalOf(call: string, signal: AbortSignal): Promise<Failure | undefined> {
    if (periods.every((period) => !this.#allowances[period])) return undefined;
    try {
      const spending = await this.#ask({ owner: this.#owner, about: call }, signal);
      return spending ? refusalAfter(spending, this.#allowances) : undefined;
    } catch (error) {
      // A throw would end the harness, though only this step has been stopped.
      if (signal.aborted) return toFailure(error);
      throw error;
    }
  }

  /** This takes no signal, because a reply that has arrived is paid for even if its turn is cancelled. */
  async charge(call: string, usage: Usage): Promise<void> {
    await this.#ask({ owner: this.#owner, charge: { call, usage } });
  }

  async #ask(args: SpendArgs, signal?: AbortSignal): Promise<Spending | null> {
    const [{ supervisor }, options] = [systemNodes, { signal, awaited: true }];
    const answer = await this.#caller.ask(supervisor, systemCalls.spend, args as Json, options);
    return answer as Spending | null;
  }
}

/** A plan that the config does not list gets the usual allowances. */
export function allowancesOf({ plans = {}, ...usual }: OwnerBudget, plan: unknown): Allowances {
  return (typeof plan === "string" && Object.hasOwn(plans, plan) && plans[plan]) || usual;
}

/** Names the longest period whose allowance is used up, since the budget returns only when that ends. */
export function refusalAfter(spending: Spending, allowances: Allowances): Failure | undefined {
  for (const period of periods.toReversed()) {
    const { tokens = Infinity, cost = Infinity } = allowances[period] ?? {};
    const { usage, resetsAt } = spending[period];
    const [spentTokens, spentCost] = [usage.inputTokens + usage.outputTokens, usage.cost ?? 0];
    if (spentTokens < tokens && spentCost < cost) continue;
    const isOfTokens = spentTokens >= tokens;
    const spent = isOfTokens
      ? `${spentTokens} tokens were spent against ${tokens}`
      : `a cost of ${spentCost} was spent against ${cost}`;
    const message =
      tokens === 0 || cost === 0
        ? `The owner's budget for the ${period} is 0, so it does not return.`
        : `The owner's budget for the ${period} is used up: ${spent}. ` +
          `It returns at ${new Date(resetsAt).toISOString().replace(".000", "")}.`;
    return { code: "token_limit", message };
  }
  return undefined;
}
