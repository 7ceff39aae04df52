// Plays conversations of the Berkeley Function Calling Leaderboard twice, once undisturbed and once
// under kills. The model's score is only reported. What must hold is that each call which the
// server made
// was applied exactly once.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { expect, test } from "vitest";
import { readTasks, readTools, signature, toolSets } from "../../bench/bfcl/data.ts";
import { Project, root } from "../support/project.ts";
import { sharedData } from "../support/shared-data.ts";
import { live, liveModel } from "./live-model.ts";

const data = sharedData("bfcl");
const model = data && (await liveModel({ size: "small" }));
// Without a limit, the small model writes one call after another until its reply is cut off.
const options = live.llama && { parallel_tool_calls: false };
const budgetMs = live.minutes * 60_000;

/** The sets of tools that a task's calls use, with the shortest list first, to fit in the most tasks. */
function tasksByCost() {
  const specs = new Map(toolSets(data).map((set) => [set, readTools(data, set)]));
  const tasks = readTasks(data).map((task) => {
    const used = task.turns.flatMap(({ calls }) => calls.map(({ name }) => name));
    const sets = [...specs.keys()].filter((set) =>
      specs.get(set).some(({ name }) => used.includes(name)),
    );
    return { ...task, sets, cost: JSON.stringify(sets.map((set) => specs.get(set))).length };
  });
  return tasks.sort((a, b) => a.cost - b.cost);
}

// The chart offers every tool but the one with which the test reads the state.
const agentOffering = (tools) => `import { agentLoop, defineAgent } from "logos-harness";
  import { setup } from "xstate";
  export default defineAgent({ machine: setup({ actors: { loop: agentLoop } }).createMachine({
    initial: "ready", states: { ready: { tags: "idle", on: { prompt: "working" } },
      working: { invoke: { src: "loop", input: ${JSON.stringify({ tools })}, onDone: "ready" } } } }) });`;

function projectFor({ id, sets }, underKills) {
  const names = sets.flatMap((set) => readTools(data, set).map(({ name }) => name));
  const plugins = { bfcl: { path: "bfcl.ts", env: { KILL_MARK: underKills ? "killed" : "" } } };
  const source = JSON.stringify(join(root, "test/live/bfcl-back-end.ts"));
  return new Project(
    { model: model.config({ options }), plugins, agent: "agent.ts", limits: { rounds: 4 } },
    {
      "agent.ts": agentOffering(names),
      "bfcl.ts": `import { backEnds } from ${source};
        export default backEnds(...${JSON.stringify([data, sets, id])});`,
    },
  );
}

/** The calls of each whole reply. A reply counts once, however often its request had to be made. */
function callsMadeIn(exchanges) {
  const replies = new Map(
    exchanges
      .filter(({ whole }) => whole)
      .map((each) => [JSON.stringify(each.request.messages), each]),
  );
  return [...replies.values()].flatMap(({ calls }) => calls);
}

async function play(task, underKills) {
  const app = projectFor(task, underKills);
  try {
    const logos = await app.start();
    const from = model.exchanges.length;
    const counts = { turns: task.turns.length, answered: 0, right: 0, kills: 0 };
    let applied = [];
    for (const [i, { user, calls }] of task.turns.entries()) {
      const victim = ["session:s", "model", "router"][i % 3];
      const struck = underKills && model.inNextReply(() => app.kill(victim));
      const error = await logos
        .session("s")
        .prompt(user)
        .then(
          () => undefined,
          (thrown) => thrown,
        );
      // A weak model may go on calling until the limit. Any other failure is Logos's.
      expect(error?.code ?? "round_limit", error?.message).toBe("round_limit");
      await struck;
      const now = await logos.call("applied");
      counts.answered += Number(!error);
      counts.right += Number(isDeepStrictEqual(now.slice(applied.length), calls.map(signature)));
      counts.kills += Number(underKills);
      applied = now;
    }
    counts.kills += Number(existsSync(app.path("killed")));

    // A call that was cut off, or does not fit its schema, is refused. The model is shown so.
    const refused = new Set(refusedIds(app));
    const due = callsMadeIn(model.exchanges.slice(from))
      .filter(({ id }) => !refused.has(id))
      .map(({ name, json }) => signature({ name, args: JSON.parse(json || "{}") }));
    expect(applied.toSorted(), `${task.id}, under kills: ${underKills}`).toEqual(due.toSorted());
    await app.expectVerified();
    return { counts: { ...counts, calls: applied.length, refused: refused.size }, applied };
  } finally {
    await app.remove();
  }
}

/** The server's ids of the calls that ended as `invalid_arguments`, which is the one error allowed. */
function refusedIds(app) {
  const ids = app
    .entries("s", "model.reply")
    .flatMap(({ parts }) => parts.filter(({ type }) => type === "call"));
  const results = new Map(
    app.entries("s", "tool.result").map((entry) => [entry.call, entry.error]),
  );
  return app.entries("s", "tool.call").flatMap(({ call }, i) => {
    const error = results.get(call);
    expect(error?.code ?? "invalid_arguments", error?.message).toBe("invalid_arguments");
    return error ? ids[i].id : [];
  });
}

test.runIf(data)(
  "kills lose and repeat no call",
  { timeout: 2 * budgetMs + 30 * 60_000 },
  async () => {
    const totals = { "no kills": {}, kills: {} };
    const begun = performance.now();
    let [played, alike] = [0, 0];
    for (const task of tasksByCost()) {
      const spentMs = performance.now() - begun;
      if (played > 0 && spentMs + spentMs / played > budgetMs) break;
      const runs = { "no kills": await play(task, false), kills: await play(task, true) };
      for (const [name, { counts }] of Object.entries(runs))
        for (const [key, count] of Object.entries(counts))
          totals[name][key] = (totals[name][key] ?? 0) + count;
      played += 1;
      alike += Number(isDeepStrictEqual(runs.kills.applied, runs["no kills"].applied));
      console.log(task.id, JSON.stringify(runs.kills.counts));
    }
    const minutes = ((performance.now() - begun) / 60_000).toFixed(1);
    console.log(
      `${played} conversations in ${minutes} min. ${alike} made the same calls in both runs.`,
    );
    console.table(totals);
    expect(totals.kills.calls).toBeGreaterThan(0);
  },
);
