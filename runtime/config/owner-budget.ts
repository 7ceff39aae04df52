// The schema of the config's `limits.ownerBudget`, used by `schema.ts`.
import { z } from "zod";
import type { OwnerBudget } from "../../actors/harness/steps/model/owner-budget.ts";
import { periods } from "../../store/system/spending.ts";
import type { ModelSettings } from "./models.ts";

const allowance = z.strictObject({
  /** The most input and output tokens. The default is no limit. */
  tokens: z.int().min(0).optional(),
  /** The most cost, in the currency of the models' `prices`. The default is no limit. */
  cost: z.number().min(0).optional(),
});

const allowances = {
  hour: allowance.optional(),
  day: allowance.optional(),
  month: allowance.optional(),
};

export const ownerBudget = z
  .strictObject({
    ...allowances,
    /** The allowances that replace those above, by a session's `metadata.plan`. The default is none. */
    plans: z.record(z.string(), z.strictObject(allowances)).optional(),
  })
  .describe("What each owner may spend in an hour, a day or a month, in UTC.");

type Priced = {
  model?: string | ModelSettings;
  models: Record<string, ModelSettings>;
  limits: { ownerBudget?: OwnerBudget };
};

/** Refuses a limit on cost beside a model with no `prices`, whose replies would count as free. */
export function checkPrices({ value, issues }: z.core.ParsePayload<Priced>): void {
  const { model, models, limits } = value;
  const { ownerBudget: budget = {} } = limits;
  const all = [budget, ...Object.values(budget.plans ?? {})];
  if (!all.some((each) => periods.some((period) => each[period]?.cost !== undefined))) return;
  const message = '"limits.ownerBudget" limits cost, so every model needs "prices"';
  const check = (path: string[], settings: ModelSettings): void => {
    if (!settings.prices) issues.push({ code: "custom", input: settings, path, message });
  };
  if (typeof model === "object") check(["model"], model);
  for (const [name, settings] of Object.entries(models)) check(["models", name], settings);
}
