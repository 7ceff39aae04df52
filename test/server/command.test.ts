// `logos serve` as an operator meets it.
import { request } from "undici";
import { expect, test } from "vitest";
import { startCollector } from "../support/collector.ts";
import { callingModel, callsPrompt, expectFailure, project, scripted } from "../support/project.ts";
import { tracesOf } from "../support/traces-of.ts";
import { startWorld } from "../support/world.ts";
import { serve, serverEvents } from "./serving.ts";

test("with no auth it listens only on loopback, for the holder of the token that it prints", async () => {
  const app = project({ model: scripted("Hello.") });
  expectFailure(await app.logos("serve", "--host", "0.0.0.0"), 2, /listens only on loopback/);
  const printed = await app.spawn(["serve", "--port", "0"]).waitForOutput("stdout", "Bearer");
  const [, url, authorization] =
    /^(http:\/\/127\.0\.0\.1:\d+)\nAuthorization: (Bearer \w{64})\n$/.exec(printed);
  const statusOf = async (headers, path = "/v1/sessions") =>
    (await request(url + path, { headers })).statusCode;
  expect(await statusOf({})).toBe(401);
  expect(await statusOf({ authorization })).toBe(200);
  expect(await statusOf({ authorization, host: "rebound.test" })).toBe(403);
  expect([await statusOf({}, "/nothing"), await statusOf({}, "/v1/chat/completions")]).toEqual([
    404, 405,
  ]);
  expectFailure(await app.logos("serve", "--port", new URL(url).port), 2, /Cannot listen on port/);
});

test("its keys are needed by no other command, and are written nowhere in the home", async () => {
  const key = "a-key-that-must-stay-secret";
  const auth = { keys: { ann: "${ANN_KEY}" }, module: "auth.ts" };
  const own =
    'export default (request: Request) => request.headers.get("cookie") === "id=7" ? { owner: "user 7" } : null;';
  const app = project({ model: scripted("Hello."), server: { auth } }, { "auth.ts": own });
  expectFailure(
    await app.logos("serve"),
    2,
    /logos.json:\d+:\d+: "server.auth.keys.ann": the variable ANN_KEY is not set/,
  );
  const server = await serve(app, { env: { ANN_KEY: key } });
  expect(server.token).toBeUndefined();
  expect((await server.as(key).post("/v1/sessions")).body.owner).toBe("ann");
  expect((await server.as("").post("/v1/sessions", {}, { cookie: "id=7" })).body.owner).toBe(
    "user 7",
  );
  expect(await app.logos("run", "Hi")).toMatchObject({
    code: 0,
    stderr: expect.not.stringContaining("warning"),
  });
  await server.as(key).get(`/v1/sessions?token=${key}`);
  expect(await server.stop()).toBe(0);
  expect([tracesOf(app.home, key), JSON.stringify(server.log)]).toEqual([
    [],
    expect.not.stringContaining(key),
  ]);
});

test("it carries a trace into the turn, counts and logs each request, and drains on SIGTERM", async () => {
  const [world, collector] = await Promise.all([startWorld(), startCollector()]);
  const app = project(
    { model: callingModel, plugins: { effects: world.plugin() } },
    collector.files(),
  );
  const server = await serve(app);
  const [caller, anyone] = [server.as(), server.as("")];
  const [traceId, parentSpanId] = ["ab".repeat(16), "cd".repeat(8)];
  await caller.post("/v1/sessions", { id: "s" });
  await caller.post(
    "/v1/sessions/s/prompts",
    { text: callsPrompt(["look"]) },
    { traceparent: `00-${traceId}-${parentSpanId}-01` },
  );
  await expect
    .poll(() => collector.spans().find(({ name }) => name === "invoke_agent"))
    .toMatchObject({ traceId, parentSpanId });
  expect(collector.spans().filter((span) => span.traceId !== traceId)).toEqual([]);
  expect(server.log[1]).toEqual({
    time: expect.any(String),
    method: "POST",
    path: "/v1/sessions/s/prompts",
    route: "prompt",
    status: 200,
    ms: expect.any(Number),
    session: "s",
    traceId,
  });

  const stream = await caller.send("GET", "/v1/sessions/s/events");
  const metrics = (await caller.get("/metrics")).text.split("\n");
  expect(metrics).toEqual(
    expect.arrayContaining([
      'logos_http_requests_total{route="prompt",status="200"} 1',
      "logos_http_open_streams 1",
      'logos_process_failed{id="effects"} 0',
    ]),
  );
  expect((await anyone.get("/readyz")).status).toBe(200);
  expect(
    (await anyone.get("/openapi.json")).body.paths["/v1/sessions/{id}/prompts"].post.requestBody
      .required,
  ).toBe(true);

  const turn = caller.post(
    "/v1/sessions/s/prompts",
    { text: callsPrompt(["send", { hold: true }]) },
    { traceparent: "nonsense" },
  );
  const run = await world.run(2);
  const stopped = server.stop();
  const events = [];
  for await (const event of serverEvents(stream)) events.push(event);
  expect(events.at(-1)).toMatchObject({ event: "error", data: { code: "stopping" } });
  const statuses = [anyone.get("/healthz"), anyone.get("/readyz"), caller.get("/v1/sessions")];
  expect((await Promise.all(statuses)).map(({ status }) => status)).toEqual([200, 503, 503]);
  run.release();
  expect(JSON.parse((await turn).body.text).results).toEqual(["send done"]);
  expect([await stopped, await app.json("ps")]).toEqual([0, []]);
});
