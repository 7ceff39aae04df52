import { isDeepStrictEqual } from "node:util";
import { callsOf, signature, type Task } from "./data.ts";

/** What was left of one task, read back after its last turn. */
export interface Evidence {
  /** The session's mirror. */
  entries: { type: string; result?: unknown; error?: unknown }[];
  /** What the stand-ins hold for it. */
  applied: string[];
}

export type Score = { survived: number; wasted: number; lost: number; repeated: number };

export function score(task: Task, { entries, applied }: Evidence): Score {
  const truth = callsOf(task);
  const good = (type: string): Evidence["entries"] =>
    entries.filter((entry) => entry.type === type && !entry.error);
  const results = good("tool.result").map(({ result }) => result);
  const rightResults = isDeepStrictEqual(
    results,
    JSON.parse(JSON.stringify(truth.map((c) => c.result))),
  );

  const missing = truth.map(signature);
  let repeated = 0;
  for (const call of applied) {
    if (missing.includes(call)) missing.splice(missing.indexOf(call), 1);
    else repeated += 1;
  }
  return {
    survived: Number(good("turn.end").length === task.turns.length && rightResults),
    wasted: good("tool.call").length - Math.min(results.length, truth.length),
    lost: missing.length,
    repeated,
  };
}
