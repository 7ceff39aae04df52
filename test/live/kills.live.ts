import { expect, test } from "vitest";
import { kill, pluginText, project } from "../support/project.ts";
import { startWorld } from "../support/world.ts";
import { liveModel } from "./live-model.ts";

const model = await liveModel();

test("one turn outlasts the deaths of the model's server, the harness and the tool", async () => {
  const world = await startWorld();
  const input = { type: "object", properties: { cents: { type: "integer" } }, required: ["cents"] };
  const bank = pluginText(`tools: { pay: { description: "Pays an amount, in cents",
    input: ${JSON.stringify(input)}, effect: "idempotent",
    run: (args, ctx) => visit("pay", { ...args, hold: true }, ctx).then(() => "Paid.") } }`);
  const plugins = { bank: { path: "bank.ts", env: world.env } };
  const app = project(
    { model: model.config({ maxRetries: 8 }), plugins, limits: { rounds: 4 } },
    { "bank.ts": bank },
  );
  const logos = await app.start();

  const serverKilled = model.inNextReply(model.killServer);
  const turn = logos.session("s").prompt("Pay 500 cents.");
  await serverKilled;
  await model.inNextReply(() => app.killHarness("s"));
  await kill((await world.run(1)).pid);
  (await world.run(2)).release();
  const { text } = await turn;

  const whole = model.exchanges.filter((exchange) => exchange.whole);
  console.log(
    "kills:",
    JSON.stringify({ text, requests: model.exchanges.length, whole: whole.length }),
  );
  // The killed tool ran again under the same key, so the bank has one payment.
  const [first] = world.runs;
  expect(world.runs).toMatchObject([{ cents: 500 }, { cents: 500, key: first.key }]);
  // The harness's death cost no request: the server made the call once, and then answered.
  expect(whole.map(({ calls }) => calls.length)).toEqual([1, 0]);
  expect(app.entries("s", "model.retry")).not.toEqual([]);
  expect(app.entries("s", "resumed")).toHaveLength(1);
  expect(text).not.toBe("");
  await app.expectVerified();
});
