import { expect, test } from "vitest";
import { chartProject, go, keptBy } from "../support/chart.ts";
import { deployment, machine, waitForMachines } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { hasNats } from "../support/nats.ts";
import { callsPrompt, failure, kill } from "../support/project.ts";
import { startWorld } from "../support/world.ts";

/** Each reply costs 100 tokens and 0.0001, and is counted in a file, outside Logos. */
const files = {
  "script.js": `import { appendFileSync } from "node:fs";
    export default ({ prompt, round }) => {
      appendFileSync(new URL("replies.txt", import.meta.url), "x");
      const calls = JSON.parse(prompt)[round]?.map(([name, args]) => ({ name, args }));
      return { text: "Done", calls, usage: { inputTokens: 90, outputTokens: 10 } };
    };`,
};
const model = { provider: "scripted", script: "script.js", prices: { input: 1, output: 1 } };
const asking = go("asking", { prompt: "[]", history: false });

test("an owner's budget counts each reply once, through kills, forks, undo, removal and erasure", async () => {
  const ownerBudget = { month: { tokens: 500 }, plans: { trial: { month: { cost: 0.0001 } } } };
  const { world, app } = await chartProject({ model, limits: { ownerBudget } }, files);
  const logos = await app.start();
  const session = await logos.createSession({ id: "s", owner: "ann" });
  const turn = session.prompt(go("delegating", { prompt: callsPrompt(["put", { hold: true }]) }));
  const { release } = await world.run(1);
  await kill(app.pidOf("supervisor"));
  release();
  await turn;
  const fork = await session.fork();
  await fork.prompt(asking);
  await session.undo();
  await session.remove();
  await logos.erase({ owner: "ann" });
  expect(app.read(".logos/assembly/spending.jsonl")).not.toContain("ann");
  expect((await logos.spending("ann")).month.usage).toEqual({
    inputTokens: 270,
    outputTokens: 30,
    cost: 0.0003,
  });
  await logos.close();

  await app.connect();
  await app.killAll();
  const again = await app.start();
  const next = await again.createSession({ owner: "ann" });
  // The sub-agent wants four replies, and the budget has room for two.
  await next.prompt(go("delegating", { prompt: callsPrompt(["put"], ["put"], ["put"]) }));
  expect(await keptBy(next)).toMatchObject([{ code: "token_limit" }]);
  // This chart handles the errors of its model step, and the turn ends all the same.
  const { code, message } = await failure(next.prompt(asking));
  const now = new Date();
  const returns = new Date(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() + 1)).toISOString();
  expect([code, message]).toEqual(["token_limit", expect.stringContaining(returns.slice(0, 19))]);
  expect(app.read("replies.txt")).toHaveLength(5);

  const trial = await again.createSession({ owner: "bob", metadata: { plan: "trial" } });
  await trial.prompt(asking);
  expect((await failure(trial.prompt(asking))).message).toMatch(/a cost of 0.0001 was spent/);
  await again.session().prompt(asking);
  expect(app.entries("spending", "charge", "assembly")).toHaveLength(6);
  expect((await failure(again.spending(""))).code).toBe("bad_usage");
  await app.expectVerified();

  if (!long) return;
  await app.json("backup", "copy");
  await again.close();
  await app.json("restore", "copy");
  expect((await (await app.start()).spending("ann")).month.usage.inputTokens).toBe(450);
});

test.runIf(long && hasNats)("on a cluster, an owner has one cap and one budget", async () => {
  const world = await startWorld();
  const cluster = await deployment();
  const limits = { ownerTurns: 1, ownerBudget: { month: { tokens: 400 } } };
  const config = { model, limits, plugins: { effects: world.plugin() } };
  const [a, b] = ["a", "b"].map((name) => machine(name, cluster, config, files));
  const [onA, onB] = [await a.connect(), await b.connect()];
  await waitForMachines(a, ["a", "b"]);
  const prompt = async (logos, id) =>
    (await logos.createSession({ id, owner: "ann" })).prompt(callsPrompt(["send", { hold: true }]));
  const turns = [prompt(onA, "first")];
  const { release } = await world.run(1);
  turns.push(prompt(onB, "second"));
  await expect.poll(() => b.row("session:second")).toMatchObject({ state: "queued" });
  release();
  (await world.run(2)).release();
  await Promise.all(turns);
  await a.killAll();
  expect((await failure(prompt(onB, "third"))).code).toBe("token_limit");
  expect((await onB.spending("ann")).month.usage.inputTokens).toBe(360);
});
