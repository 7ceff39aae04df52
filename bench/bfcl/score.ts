import { isDeepStrictEqual } from "node:util";
import type { BenchSetup } from "./back-end.ts";
import { callsOf, signature, type Task } from "./data.ts";

export type LoggedEvent = { type: string; result?: unknown; error?: unknown };

/** What was left of one task, read back after its last turn. */
export interface Evidence {
  /** Each call, result and end of a turn, as a file has them. */
  entries: LoggedEvent[];
  /** How many turns the session still knows of. */
  remembered: number;
  /** The calls that the back ends have applied for the task. */
  applied: string[];
}

/** Plays every task in a folder of its own, and returns the evidence for each in order. */
export type Contender = (tasks: Task[], setup: BenchSetup, folder: string) => Promise<Evidence[]>;

export const figures = [
  "survived",
  "answered",
  "delivered",
  "wasted",
  "lost",
  "redone",
  "repeated",
] as const;
export type Score = Record<(typeof figures)[number], number>;

/** `runs` is how many times the back ends ran a tool for the task. */
export function score(task: Task, { entries, remembered, applied }: Evidence, runs: number): Score {
  const truth = callsOf(task);
  const answers: unknown[][] = [];
  let results: unknown[] = [];
  for (const { type, result, error } of entries) {
    if (type === "tool.result" && !error) results.push(result);
    if (type !== "turn.end") continue;
    if (!error) answers.push(results);
    results = [];
  }
  const delivered = task.turns.filter(({ calls }, turn) =>
    isDeepStrictEqual(answers[turn], JSON.parse(JSON.stringify(calls.map((c) => c.result)))),
  );

  const missing = truth.map(signature);
  let repeated = 0;
  for (const call of applied) {
    if (missing.includes(call)) missing.splice(missing.indexOf(call), 1);
    else repeated += 1;
  }
  const asked = entries.filter(({ type }) => type === "tool.call").length;
  return {
    survived: Number(answers.length === task.turns.length && remembered === task.turns.length),
    answered: answers.length,
    delivered: delivered.length,
    wasted: asked - Math.min(answers.flat().length, truth.length),
    lost: missing.length,
    redone: Math.max(0, runs - truth.length),
    repeated,
  };
}
