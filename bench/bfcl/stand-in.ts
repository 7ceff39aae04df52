import { once } from "node:events";
import { connect } from "node:net";
import { definePlugin, type ToolContext, tool } from "logos-harness";
import { callsOf, readTasks, readTools, signature } from "./data.ts";

type State = { applied: string[] };

/**
 * One of the leaderboard's back ends, reduced to the list of calls applied to it. A call gets its
 * recorded result only if that list is exactly the ground truth up to and including the call.
 */
export function standIn(folder: string, set: string, killerPort: number): unknown {
  const specs = readTools(folder, set);
  const own = new Set(specs.map(({ name }) => name));
  const tasks = new Map(readTasks(folder).map((task) => [task.id, task]));

  async function apply(name: string, args: object, ctx: ToolContext<State>): Promise<unknown> {
    const { applied } = ctx.state;
    applied.push(signature({ name, args }));
    const task = tasks.get(ctx.session ?? "");
    const truth = task ? callsOf(task).filter((call) => own.has(call.name)) : [];
    const call = truth[applied.length - 1];
    if (!call || truth.some((each, i) => i < applied.length && signature(each) !== applied[i])) {
      return { wrongState: applied };
    }
    // The state has been changed and not yet committed, which is the worst moment to die.
    if (call === task?.turns[1]?.calls[0]) await meetKiller(killerPort, task.id);
    return call.result;
  }

  const tools = specs.map(({ name, description, parameters: input }) => [
    name,
    tool<object, State>({
      description,
      input,
      effect: "state",
      run: (args, ctx) => apply(name, args, ctx),
    }),
  ]);
  return definePlugin<State>({
    scope: "session",
    state: { applied: [] },
    tools: {
      ...Object.fromEntries(tools),
      [`applied_${set}`]: tool<object, State>({
        effect: "read",
        run: (_, ctx) => ctx.state.applied,
      }),
    },
  });
}

/** Returns only if the killer spares this process. */
async function meetKiller(port: number, task: string): Promise<void> {
  const socket = connect(port, "127.0.0.1");
  socket.write(`${JSON.stringify({ task, pid: process.pid })}\n`);
  await once(socket.resume(), "close");
}
