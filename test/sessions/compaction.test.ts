import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import { failure, fixture, kill, project } from "../support/project.ts";

const counter = (pad) => `export default { state: { runs: 0 }, tools: {
  tally: { effect: "state", run: ({ n }, ctx) => (ctx.state.runs++, "count=" + n + ".".repeat(${pad})) },
  runs: { effect: "read", run: (_, ctx) => ctx.state.runs } } };`;

async function counting(window, configured, pad = 0) {
  const path = fixture("narrow-model.mjs");
  const model = {
    provider: "module",
    path,
    env: { WINDOW: `${window}` },
    contextTokens: configured,
  };
  const plugins = { counter: "counter.js" };
  const config = { model, plugins, durability: "process", limits: { rounds: 6000 } };
  const app = project(config, { "counter.js": counter(pad) });
  const logos = await app.start();
  const seen = (what) =>
    app
      .read("seen.txt")
      .split("\n")
      .filter((line) => line === what).length;
  return { config, app, logos, session: logos.session("s"), seen };
}

test("a long session stays within a window of 2,000 tokens, and verifies", async () => {
  const rounds = long ? 5000 : 250;
  const { app, logos, session, seen } = await counting(2000, 2000);
  const turn = session.prompt(`Count to ${rounds}`);
  let compactions = 0;
  for await (const { type } of session.events()) {
    if (type === "compaction" && ++compactions === 3) break;
  }
  await app.killHarness("s");
  await kill(app.pidOf("model"));
  expect((await turn).text).toBe(`Counted ${rounds}.`);
  expect([await logos.call("runs"), seen("refused")]).toEqual([rounds, 0]);
  expect(app.entries("s", "compaction").length).toBeGreaterThan(rounds / 50);
  expect(seen("summary")).toBeLessThan(rounds / 10);
  await app.expectVerified();
}, 240_000);

test("a provider's refusal brings a compaction, and a prompt that cannot fit spoils nothing", async () => {
  const { app, logos, session, seen } = await counting(1500, 100_000);
  expect((await session.prompt("Count to 60")).text).toBe("Counted 60.");
  expect(seen("refused")).toBeGreaterThan(0);
  const tooLong = await failure(session.prompt(`Count to 61. ${"Please. ".repeat(20_000)}`));
  expect(tooLong).toMatchObject({ code: "context_full" });
  expect((await session.prompt("Count to 62")).text).toBe("Counted 62.");
  expect(await logos.call("runs")).toBe(62);
  await app.expectVerified();

  const lines = app.read(".logos/sessions/s.jsonl");
  app.write(
    "edited.jsonl",
    lines.replace("summary of them:\\nGot to", "summary of them:\\nGot by"),
  );
  expect((await app.logos("import", "edited.jsonl", "--as", "e")).stderr).toMatch(/breaks I4/);
});

test("when the window shrinks, every call is read by some summary, and a new result is cut to fit", async () => {
  const { config, app, logos, session, seen } = await counting(100_000, 100_000, 9000);
  await session.prompt("Count to 20");
  await logos.close();
  const model = { ...config.model, env: { WINDOW: "2000" }, contextTokens: 2000 };
  app.write("logos.json", JSON.stringify({ ...config, model }));
  expect((await app.json("run", "Count to 22", "--session", "s")).text).toBe("Counted 22.");
  const summed = app.read("summed.txt").split("\n").map(Number);
  expect(Array.from({ length: 20 }, (_, i) => i + 1).filter((n) => !summed.includes(n))).toEqual(
    [],
  );
  expect([app.entries("s", "shortening").length, seen("refused")]).toEqual([2, 0]);
  await app.expectVerified();
});
