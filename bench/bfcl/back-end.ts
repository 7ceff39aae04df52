import { once } from "node:events";
import { appendFileSync } from "node:fs";
import { connect } from "node:net";
import { callsOf, readTasks, readTools, signature, type ToolSpec } from "./data.ts";

/** The settings that every contender's processes receive. */
export type BenchSetup = {
  data: string;
  killerPort: number;
  /**
   * A file to which the task's id is appended each time that a tool runs, whatever becomes of the
   * run.
   */
  runsFile: string;
};

export interface BackEnd {
  specs: ToolSpec[];
  /** Adds the call to `applied`, the session's state, which the contender must keep. */
  run(session: string, applied: string[], name: string, args: object): Promise<unknown>;
}

/**
 * One of the leaderboard's back ends, reduced to the list of calls applied to it. A call gets its
 * recorded result only if that list is exactly the ground truth up to and including the call.
 */
export function backEnd({ data, killerPort, runsFile }: BenchSetup, set: string): BackEnd {
  const specs = readTools(data, set);
  const own = new Set(specs.map(({ name }) => name));
  const tasks = new Map(readTasks(data).map((task) => [task.id, task]));
  return {
    specs,
    async run(session, applied, name, args) {
      appendFileSync(runsFile, `${JSON.stringify(session)}\n`);
      applied.push(signature({ name, args }));
      const task = tasks.get(session);
      const truth = task ? callsOf(task).filter((call) => own.has(call.name)) : [];
      const call = truth[applied.length - 1];
      if (!call || truth.some((each, i) => i < applied.length && signature(each) !== applied[i])) {
        return { wrongState: applied };
      }
      // The state has been changed and not yet committed, which is the worst moment to die.
      if (call === task?.turns[1]?.calls[0]) await reachFailpoint(killerPort, task.id);
      return call.result ?? null;
    },
  };
}

/** Reports to the killer, and returns only if it does not kill this process. */
async function reachFailpoint(port: number, task: string): Promise<void> {
  const socket = connect(port, "127.0.0.1");
  socket.write(`${JSON.stringify({ task, pid: process.pid })}\n`);
  await once(socket.resume(), "close");
}
