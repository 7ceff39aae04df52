import { expect, test } from "vitest";
import { modelOnLoopback } from "../support/model-client.ts";
import {
  callDelta,
  callReply,
  finish,
  sse,
  textReply,
  wholeStream,
} from "../support/model-server.ts";
import { project } from "../support/project.ts";

const { server } = await modelOnLoopback();

const streamOf = (pieces, reason = "tool_calls") =>
  sse(...pieces.map((piece) => callDelta(...piece))) + finish(reason);

test("a payment is made once, through a restated call, an aborted reply and a killed harness", async () => {
  const till = `import { appendFileSync } from "node:fs"; import { z } from "zod";
    export default { tools: { "2pay": { input: z.object({ cents: z.number().default(1), "für": z.array(z.string()) }),
      run: (args) => (appendFileSync("ledger", JSON.stringify(args) + "\\n"), "paid") } } };`;
  const app = project({ model: server.model(), plugins: { till: "till.js" } }, { "till.js": till });
  const logos = await app.start();
  const json = JSON.stringify({ cents: 5, f_r: '["ann"]' });
  const offered = () => server.requests[0].body.tools[0].function.name;
  server.replyWith(
    (response) => wholeStream(streamOf([[0, "a", offered(), ""]], "abort"))(response),
    () => {},
    textReply("Paid."),
  );
  const turn = logos.session("s").prompt("Pay");
  await expect.poll(() => server.requests).toHaveLength(2);
  await app.kill("session:s");
  wholeStream(streamOf([0, 1].map((index) => [index, "a", offered(), json])))(
    server.requests[1].response,
  );

  expect((await turn).text).toBe("Paid.");
  expect(app.read("ledger")).toBe('{"cents":5,"für":["ann"]}\n');
  expect(offered()).toMatch(/^_2pay/);
  expect(server.requests[2].body.messages[1].tool_calls).toMatchObject([
    { function: { name: offered(), arguments: '{"cents":5,"f_r":["ann"]}' } },
  ]);

  server.replyWith(callReply(offered(), '{"f_r": "[9007199254740993]"}'), textReply("Oh."));
  await logos.session("s").prompt("Again");
  expect(server.requests[1].body.messages.at(-1).content).toMatch(/not run.*would be rounded/);
  await app.expectVerified();
});
