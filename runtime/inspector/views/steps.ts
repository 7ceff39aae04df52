import type { ExplainedStep } from "../../render/macrosteps.ts";
import type { History } from "../history/history.ts";
import { countUpTo, type Timed } from "../history/stream-index.ts";

export type StepView = ExplainedStep & Timed;

/** `earlier` and `later` count the steps that are left out at each end. */
export type StepsView = { steps: StepView[]; earlier: number; later: number };

/** The steps are sent in whole pages, so that the list stands still while the time moves through it. */
const pageSteps = 500;

/** Returns the steps of a session's chart around `time`, including those that came after it. */
export async function stepsView(history: History, id: string, time: number): Promise<StepsView> {
  const { steps = [] } = (await history.session(id)) ?? {};
  const page = Math.floor(countUpTo(steps, time) / pageSteps);
  const earlier = Math.max(page - 1, 0) * pageSteps;
  const shown = steps.slice(earlier, (page + 2) * pageSteps);
  return { steps: shown, earlier, later: steps.length - earlier - shown.length };
}
