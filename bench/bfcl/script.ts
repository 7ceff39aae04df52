import { readTasks } from "./data.ts";

type Message = { role: string; results?: { failed?: boolean }[] };
export type View = { session: string; turn: number; round: number; messages: readonly Message[] };
export type Model = (view: View) => string | { calls: [{ name: string; args: object }] };

const maxFailuresInTurn = 3;

/** Makes each turn's true calls, one a round. As an agent would, it tries again after an error. */
export function groundTruth(folder: string): Model {
  const tasks = new Map(readTasks(folder).map((task) => [task.id, task]));
  return ({ session, turn, round, messages }) => {
    const failures = messages
      .slice(messages.length - 2 * round)
      .filter(({ results }) => results?.[0]?.failed).length;
    if (failures > maxFailuresInTurn) throw new Error("its calls keep failing");
    const next = tasks.get(session)?.turns[turn]?.calls[round - failures];
    return next ? { calls: [{ name: next.name, args: next.args }] } : "Done.";
  };
}
