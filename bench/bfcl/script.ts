import type { Script } from "logos-harness";
import { readTasks } from "./data.ts";

const maxFailuresInTurn = 3;

/** Makes each turn's true calls, one a round. As an agent would, it tries again after an error. */
export function groundTruth(folder: string): Script {
  const tasks = new Map(readTasks(folder).map((task) => [task.id, task]));
  return ({ session, turn, round, messages }) => {
    const failures = messages
      .slice(messages.length - 2 * round)
      .filter((message) => message.role === "tool" && message.results[0]?.failed).length;
    if (failures > maxFailuresInTurn) throw new Error("its calls keep failing");
    const next = tasks.get(session)?.turns[turn]?.calls[round - failures];
    return next ? { calls: [{ name: next.name, args: next.args }] } : "Done.";
  };
}
