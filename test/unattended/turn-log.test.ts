import { expect, test } from "vitest";
import { callingModel, callsPrompt, project } from "../support/project.ts";
import { startWorld } from "../support/world.ts";

test("each turn and failed call has one line, as text or as JSON, whatever a user's text holds", async () => {
  const world = await startWorld();
  const app = project({ model: callingModel, plugins: { effects: world.plugin() } });
  const up = app.spawn(["up", "--json"]);
  await up.waitForOutput("stderr", "Logos is up");
  const logos = await app.connect();
  const session = await logos.createSession({ id: "s", owner: "ann" });
  await session.prompt(callsPrompt(["bump", {}], ["no\nsuch\u009b", {}]));

  const lines = (await app.logos("logs", "--json")).stdout.trim().split("\n");
  const [failed] = app.entries("s", "tool.result").filter(({ error }) => error);
  const [end] = app.entries("s", "turn.end");
  expect(lines.map((line) => JSON.parse(line))).toMatchObject([
    {
      event: "call",
      level: "error",
      session: "s",
      owner: "ann",
      seq: app.entries("s", "tool.call")[1].seq,
      tool: "no\nsuch\u009b",
      code: failed.error.code,
    },
    { event: "turn", level: "info", seq: end.seq, rounds: 3 },
  ]);
  await up.waitForOutput("stderr", lines.join("\n"));
  expect((await app.logos("logs")).stdout).toMatch(
    /^\S+ s#\d+ of "ann" A call to no such\\u009b failed with .*\n\S+ s#\d+ of "ann" The turn ended \(rounds: 3, .*\n$/,
  );
});
