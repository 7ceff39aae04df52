import { cpSync, existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { getShortestPaths } from "@xstate/graph";
import { expect, test } from "vitest";
import { __unsafe_getAllOwnEventDescriptors as ownEvents } from "xstate";
import planner from "../../examples/planner/agent.ts";
import refund from "../../examples/refund/agent.ts";
import { long } from "../support/long.ts";
import { fixture, project, root } from "../support/project.ts";

// Each path is run twice: undisturbed, and with its process killed before and after every commit of
// a step. The world is arranged so that the steps come out as the path has them.

/** Returns the shortest path to each state, except for paths that are the start of a longer one. */
function pathsOf(machine, payloads, serializeState) {
  const events = (snapshot) => payloads(snapshot, ownEvents(snapshot));
  const paths = getShortestPaths(machine, { events, serializeState }).map(({ steps }) => ({
    events: steps.slice(1).map(({ event }) => event),
    values: steps.map(({ state }) => state.value),
  }));
  const spelt = ({ events }) => events.map((event) => JSON.stringify(event)).join();
  const passed = (path) =>
    paths.some((other) => other !== path && spelt(other).startsWith(spelt(path)));
  return paths
    .filter((path) => !passed(path))
    .map((path) => ({ ...path, name: path.events.slice(-3).map(shortName).join(" > ") }));
}

function toRun(paths) {
  return long ? paths : paths.toSorted((a, b) => b.events.length - a.events.length).slice(0, 1);
}

const shortName = ({ type }) => type.replace(/^xstate\.|actor\.|\d\.(refund|planner)\./g, "");

async function run({ example, agent, script = "script", id }, drive) {
  const app = project();
  cpSync(join(root, "examples", example), app.folder, { recursive: true });
  const config = JSON.parse(app.read("logos.json"));
  const model = { provider: "scripted", script: "arranged.ts" };
  app.write(
    "logos.json",
    JSON.stringify({ ...config, model, agent: "dying.ts", durability: "process" }),
  );
  app.write("arranged.ts", `import script from "./script.ts"; export default ${script};`);
  app.write(
    "dying.ts",
    `import ${JSON.stringify(fixture("die-at-steps.cjs"))};
    import agent from "./agent.ts";
    export default ${agent};`,
  );
  const logos = await app.start();
  const session = logos.session(id);
  await drive(session);
  const { value, context } = await session.snapshot();
  await logos.close();
  const ids = readdirSync(join(app.home, "sessions")).flatMap(
    (file) => /(.*)\.jsonl$/.exec(file)?.[1] ?? [],
  );
  const doomed = ids.filter((each) => /^killed(-all.*)?$/.test(each));
  const kills = existsSync(app.path("kills")) ? readdirSync(app.path("kills")) : [];
  expect(kills).toHaveLength(2 * doomed.flatMap((each) => app.entries(each, "step")).length);
  const effects = app
    .entries(Object.keys(config.plugins)[0], "finished", "plugin")
    .map(({ tool, failed, patch }) => JSON.stringify([tool, failed, patch?.at(-1)]));
  const bank = existsSync(app.path("bank.txt")) ? app.read("bank.txt") : "";
  const steps = app.entries(id, "step").map(({ event }) => event);
  let last;
  const values = app.entries(id, "step").map(({ state = last }) => {
    last = state;
    return state;
  });
  return { value, context, effects, bank, steps, values, app };
}

async function expectSameUnderKills({ id = "killed", ...setting }, path, drive) {
  const [{ app: _, ...calm }, { app, ...killed }] = await Promise.all(
    ["calm", id].map((id) => run({ ...setting, id }, drive)),
  );
  expect(killed).toEqual(calm);
  const { length } = path.events;
  expect(calm.steps.slice(0, length)).toEqual(path.events.map(({ type }) => type));
  expect(calm.values.slice(0, length)).toEqual(path.values.slice(1));
  await app.expectVerified();
}

const refundPaths = pathsOf(
  refund.machine,
  (_, types) =>
    types.flatMap((type) => {
      // A cancel is not an event that can be sent. drills/property.test.ts makes cancels.
      if (type === "logos.abort") return [];
      if (/done.*finding/.test(type))
        return [20, 900].map((amount) => ({ type, output: { amount } }));
      if (/error.*paying/.test(type))
        return ["tool_failed", "outcome_unknown"].map((code) => ({ type, error: { code } }));
      return { type, output: {}, error: {} };
    }),
  ({ value, context }) => JSON.stringify([value, context.amount]),
);

test.for(toRun(refundPaths))("refund, killed at every step: $name", async (path) => {
  const { events } = path;
  const has = (pattern) => events.some(({ type }) => pattern.test(type));
  const card = { tool_failed: "closed", outcome_unknown: "silent" }[
    events.find(({ type }) => /error.*paying/.test(type))?.error.code
  ];
  const large = events.some(({ output }) => output?.amount === 900);
  const order = { good: "A1", closed: "A3", silent: "A4" }[card ?? "good"];
  const delays = {
    coolingOff: has(/after.coolingOff/) ? 1 : 1e9,
    managerDeadline: has(/after.managerDeadline/) ? 1 : 1e9,
  };
  // Every order goes to the manager if the path does, whatever its card.
  const provided = `{ delays: ${JSON.stringify(delays)}, guards: { isLarge: () => ${large} } }`;
  const prompt = has(/error.*reading/) ? "Hello" : has(/error.*finding/) ? "Z9" : order;
  await expectSameUnderKills(
    { example: "refund", agent: `{ machine: agent.machine.provide(${provided}) }` },
    path,
    async (session) => {
      for (const { type } of events.filter(({ type }) => !type.startsWith("xstate.")))
        await session.send({ type, text: prompt });
      await session.resume();
    },
  );
});

const plannerPaths = pathsOf(
  planner.machine,
  ({ value, context: { findings } }, types) => {
    // A second turn goes through the same states.
    if (value === "ready" && findings.length > 0) return [];
    if (value !== "researching")
      return types.map((type) => ({ type, output: { tasks: ["a", "b"] } }));
    return [...findings.keys()]
      .filter((i) => findings[i] === null)
      .flatMap((i) => [
        { type: `xstate.done.actor.task.${i}`, actorId: `task.${i}`, output: { text: "found" } },
        { type: `xstate.error.actor.task.${i}`, actorId: `task.${i}` },
      ]);
  },
  ({ value, context }) => JSON.stringify([value, context.findings]),
);

test("the paths reach every state of the refund agent, and each way that two tasks can end", () => {
  const reached = new Set(refundPaths.flatMap(({ values }) => values));
  expect(Object.keys(refund.machine.states).filter((state) => !reached.has(state))).toEqual([
    "deciding",
  ]);
  expect(plannerPaths.filter(({ values }) => values.at(-1) === "ready")).toHaveLength(4);
});

test.for(toRun(plannerPaths))("planner, killed at every step: $name", async (path) => {
  const ends = path.events.filter(({ actorId }) => actorId);
  const fails = (i) => ends.some(({ type }) => type === `xstate.error.actor.task.${i}`);
  const cities = [fails(0) ? "Oslo" : "Paris", fails(1) ? "Bern" : "Rome"];
  const second = cities[ends[0].actorId === "task.0" ? 1 : 0];
  // One task waits until the planner has recorded the end of the other.
  const script = `async (view) => {
    const { readFileSync } = await import("node:fs");
    const log = ".logos/sessions/" + view.session.split(".")[0] + ".jsonl";
    while (view.prompt === "${second}" && !readFileSync(log, "utf8").includes("agent.result"))
      await new Promise((resolve) => setTimeout(resolve, 20));
    return script(view);
  }`;
  // Sub-agents are killed too on this one path, because it takes both paths of their own chart.
  const id = ends.length === 2 && fails(1) && !fails(0) ? "killed-all" : "killed";
  await expectSameUnderKills({ example: "planner", agent: "agent", script, id }, path, (session) =>
    session.prompt(`Rivers of ${cities.join(" and ")}`),
  );
});
