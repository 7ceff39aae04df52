import { describe, expect, test } from "vitest";
import { createClient } from "../../runtime/http-client/index.ts";
import { failure } from "../support/project.ts";
import { serve, serverEvents } from "./serving.ts";
import { keyOf, newSession, order, png, sharedShop } from "./shop.ts";

const gate = `import { createMachine } from "xstate";
  import { defineAgent } from "logos-harness";
  export default defineAgent({ machine: createMachine({ context: { secret: 1 }, initial: "ready", states: {
    ready: { tags: "idle", on: { prompt: "asking", note: "ready", paid: "ready" } },
    asking: { on: { approve: "ready" } },
  } }) });`;
const shop = sharedShop(
  {
    agents: { shop: {}, gate: { chart: "gate.js" } },
    webhooks: {
      paid: { secretEnv: "PAID_SECRET", signature: "stripe", event: "paid", session: "{{id}}" },
    },
  },
  { "gate.js": gate, ".env": "PAID_SECRET=secret-of-the-webhook" },
);
const withKey = (key, more = {}) => ({ "idempotency-key": key, ...more });
const respondAsync = { prefer: "respond-async" };

describe("a prompt", () => {
  test("is one turn for one key, on any server, and the key takes no other body", async () => {
    const { ann, app, effects } = await shop();
    const other = await serve(app);
    const path = `${await newSession(ann)}/prompts`;
    const body = { text: order([["send"]]) };
    const answers = await Promise.all(
      [ann, other.as(keyOf("ann")), ann].map((caller) => caller.post(path, body, withKey("k"))),
    );
    expect(answers.map((each) => each.body.text)).toEqual(
      Array(3).fill("Done: message 1. send done"),
    );
    const refused = await ann.post(path, { text: "Other" }, withKey("k"));
    expect([refused.status, refused.headers.get("content-type"), refused.body.code]).toEqual([
      409,
      "application/problem+json",
      "conflict",
    ]);
    expect([effects(), await other.stop()]).toEqual([["send"], 0]);
  });

  test("goes on when its caller disconnects, and can be followed from any position", async () => {
    const { ann, world, server } = await shop();
    const path = await newSession(ann);
    const left = new AbortController();
    const body = { text: order([["send", { hold: true }]]) };
    const asking = ann.send("POST", `${path}/prompts`, body, withKey("k"), left.signal);
    const run = await world.run(1);
    left.abort();
    await failure(asking);
    const again = await ann.post(`${path}/prompts`, body, withKey("k", respondAsync));
    expect([again.status, again.body]).toEqual([202, { key: "k", seq: 3 }]);
    run.release();
    const read = async (headers) => {
      const events = [];
      for await (const { id, data } of serverEvents(
        await ann.send("GET", `${path}/events`, undefined, headers),
      )) {
        expect(Number(id)).toBe(data.seq);
        if (events.push(data) && data.type === "end") return events;
      }
    };
    const all = await read({});
    expect([all[0].type, all.at(-1).error]).toEqual(["prompt", undefined]);
    expect(await read({ "last-event-id": String(all[2].seq) })).toEqual(all.slice(3));
    for (const id of ["9999", "x"])
      expect((await ann.get(`${path}/events`, { "last-event-id": id })).status).toBe(400);
    // The streams that were left have ended, and so have their log lines.
    await expect
      .poll(() =>
        server.log.filter((line) => line.path === `${path}/events` && line.status === 200),
      )
      .toHaveLength(2);
  });

  test("takes files as data, and never as a path on the server", async () => {
    const { ann, app, server } = await shop();
    const session = await createClient({ url: server.url, token: keyOf("ann") }).createSession();
    const path = `/v1/sessions/${session.id}`;
    expect(
      (
        await ann.post(`${path}/prompts`, {
          parts: [{ type: "file", path: app.path("logos.json") }],
        })
      ).status,
    ).toBe(400);
    await session.prompt([
      { type: "file", data: new Blob([Buffer.from(png, "base64")]), name: "box.png" },
    ]);
    const { value: prompt } = await session.events({ follow: false }).next();
    const file = await ann.send("GET", `${path}/events/${prompt.seq}/files/${prompt.files[0].id}`);
    expect([
      file.headers.get("content-type"),
      Buffer.from(await file.arrayBuffer()).toString("base64"),
    ]).toEqual(["image/png", png]);
  });

  test("is a conflict to remove while it has work ahead", async () => {
    const { ann } = await shop();
    const path = await newSession(ann);
    await ann.post(`${path}/prompts`, { text: order([["refund"]]) });
    expect((await ann.ask("DELETE", path)).body).toMatchObject({
      status: 409,
      code: "conflict",
      detail: expect.stringMatching(/it has work or a timer ahead\.$/),
    });
    await ann.post(`${path}/cancel`);
    expect((await ann.ask("DELETE", path)).status).toBe(204);
  });

  test("does not bring a removed session back, and its stream ends with an error", async () => {
    const { ann, logos } = await shop();
    const path = await newSession(ann);
    await ann.post(`${path}/prompts`, { text: "Hi" });
    const id = path.split("/").at(-1);
    const [opened, stream] = [
      await logos.openSession(id, { owner: "ann" }),
      await ann.send("GET", `${path}/events`),
    ];
    expect((await ann.ask("DELETE", path)).status).toBe(204);
    expect((await ann.post(`${path}/prompts`, { text: "Hi" })).status).toBe(404);
    expect((await failure(opened.prompt("Hi"))).code).toBe("unknown_session");
    expect((await failure(logos.openSession(id))).code).toBe("unknown_session");
    // Neither the handle nor the stream passes to another owner's session of that id.
    await (await logos.createSession({ id, owner: "bob" })).prompt(order([["add"], ["add"]]));
    expect((await failure(opened.prompt("Hi"))).code).toBe("unknown_session");
    const events = [];
    for await (const event of serverEvents(stream)) events.push(event);
    expect(events.slice(-2)).toMatchObject([
      { data: { type: "end" } },
      { event: "error", data: { code: "unknown_session" } },
    ]);
  });
});

describe("a request that is sent again", () => {
  test("creates and forks once", async () => {
    const { ann, name } = await shop();
    const path = await newSession(ann, { id: name });
    const ids = async (...request) =>
      new Set([await ann.post(...request), await ann.post(...request)].map(({ body }) => body.id));
    expect([...(await ids("/v1/sessions", { id: name }))]).toEqual([path.split("/").at(-1)]);
    expect((await ids("/v1/sessions", {}, withKey(name))).size).toBe(1);
    expect((await ids(`${path}/fork`, {}, withKey(`${name} fork`))).size).toBe(1);
    expect((await ann.post("/v1/sessions", { id: name, agent: "gate" })).status).toBe(409);
    expect((await ann.post(`${path}/fork`, { as: name })).status).toBe(409);
  });

  test("rewinds, undoes and cancels no later turn, even in a new harness", async () => {
    const { self, app, world } = await shop();
    const path = await newSession(self);
    const add = async () =>
      (await self.post(`${path}/prompts`, { text: order([["add"]]) })).body.text;
    const sendAll = async () => {
      const answers = [];
      for (const route of ["rewind", "undo", "cancel"])
        answers.push(
          (await self.post(`${path}/${route}`, {}, withKey(route === "undo" ? "u" : "k"))).body,
        );
      return answers;
    };
    await add();
    const first = await sendAll();
    expect(first).toMatchObject([
      { undone: [{ tool: "add" }] },
      { undone: [] },
      { cancelled: false },
    ]);
    expect(await sendAll()).toEqual(first);
    expect(await add()).toBe("Done: message 1. 1");
    const running = self.post(
      `${path}/prompts`,
      { text: order([["send", { hold: true }], ["add"]]) },
      withKey("k"),
    );
    const run = await world.run(1);
    await app.killHarness(path.split("/").at(-1));
    expect(await sendAll()).toEqual(first);
    expect((await self.post(`${path}/rewind`, { turns: 2 }, withKey("k"))).body.detail).toMatch(
      /key "k" was already used/,
    );
    run.release();
    expect((await running).body.text).toBe("Done: message 2. 2");
  });

  test("decides no later call", async () => {
    const { ann, desk, effects, app } = await shop();
    const path = await newSession(ann);
    const { status, body } = await ann.post(`${path}/prompts`, {
      text: order([["refund"], ["refund"]]),
    });
    expect([status, body.code, body.detail]).toEqual([
      409,
      "approval_required",
      expect.not.stringContaining("logos "),
    ]);
    const decision = { seq: body.pending[0].seq, approved: true };
    for (const _ of [1, 2])
      expect((await desk.post(`${path}/approvals`, decision)).body.pending[0].seq).toBeGreaterThan(
        decision.seq,
      );
    expect((await desk.post(`${path}/approvals`, { ...decision, approved: false })).body.code).toBe(
      "conflict",
    );
    expect(effects()).toEqual(["refund"]);
    expect(app.entries(path.split("/").at(-1), "approval.decision")).toMatchObject([
      { by: "desk" },
    ]);
  });
});

describe("roles", () => {
  test("let neither a customer nor an approver approve their own refund, but both may deny it", async () => {
    const { ann, desk, effects } = await shop();
    for (const caller of [ann, desk]) {
      const path = await newSession(caller);
      const [{ seq }] = (await caller.post(`${path}/prompts`, { text: order([["refund"]]) })).body
        .pending;
      expect((await caller.post(`${path}/approvals`, { seq, approved: true })).status).toBe(403);
      expect((await caller.post(`${path}/approvals`, { seq, approved: false })).body.text).toMatch(
        /denied/,
      );
    }
    expect(effects()).toEqual([]);
  });

  test("guard a chart's own approve event, and its context", async () => {
    const { ann, desk } = await shop();
    const path = await newSession(ann, { agent: "gate" });
    const asking = (await ann.post(`${path}/events`, { type: "prompt", text: "Please" })).body;
    expect([asking.value, asking.context]).toEqual(["asking", undefined]);
    expect((await ann.post(`${path}/events`, { type: "approve" })).status).toBe(403);
    expect((await desk.post(`${path}/events`, { type: "approve" })).body).toMatchObject({
      value: "ready",
      context: { secret: 1 },
    });
    expect((await desk.post(`${path}/events`, { type: "note" })).status).toBe(403);
    // A copy of the approval would be acted on again.
    expect((await ann.post(`${path}/fork`, {})).status).toBe(403);
    const [prompt] = (await shop()).app.entries(path.split("/").at(-1), "prompt");
    expect((await ann.post(`${path}/fork`, { at: prompt.seq })).status).toBe(201);
  });

  test("let no customer send the event of a webhook", async () => {
    const { ann } = await shop();
    const path = await newSession(ann, { agent: "gate" });
    expect((await ann.post(`${path}/events`, { type: "paid" })).status).toBe(403);
  });

  test("keep undoing, forcing and metadata from a customer", async () => {
    const { ann, pro, ops, effects } = await shop();
    const path = await newSession(ann);
    await ann.post(`${path}/prompts`, { text: order([["charge"]]) });
    const refused = [
      [`${path}/undo`],
      [`${path}/rewind`],
      [`${path}/rewind`, { force: true }],
      [`${path}/cancel`, { force: true }],
      ["/v1/sessions", { metadata: { plan: "pro" } }],
      ["/v1/sessions", { owner: "bob" }],
    ];
    for (const request of refused)
      expect((await ann.post(...request)).status, request[0]).toBe(403);
    expect((await ops.post(`${path}/undo`)).body.undone).toMatchObject([{ how: "compensated" }]);
    expect(effects()).toEqual(["charge", "repay"]);
    const whoami = async (caller, path) =>
      (await caller.post(`${path}/prompts`, { text: order([["whoami"]]) })).body.text;
    expect(await whoami(pro, await newSession(pro))).toContain(
      '{"owner":"pro","metadata":{"plan":"pro"}}',
    );
    expect(
      await whoami(ann, await newSession(ops, { owner: "ann", metadata: { n: 1 } })),
    ).toContain('{"owner":"ann","metadata":{"n":1}}');
  });
});

test("a turn that waits for an event is let go of when its caller leaves", async () => {
  const { ann, desk, server } = await shop();
  const path = await newSession(ann, { agent: "gate" });
  const left = new AbortController();
  const asking = ann.send("POST", `${path}/prompts`, { text: "Please" }, withKey("k"), left.signal);
  await expect.poll(async () => (await ann.get(path)).body.state).toBe("waiting");
  left.abort();
  await failure(asking);
  await expect
    .poll(() => server.log.find((line) => line.path === `${path}/prompts`)?.status)
    .toBe(499);
  expect((await desk.post(`${path}/events`, { type: "approve" })).status).toBe(200);
  expect((await ann.post(`${path}/prompts`, { text: "Please" }, withKey("k"))).status).toBe(200);
});

test("an error names no path, and the log has the whole of it", async () => {
  const { ann, ops, server } = await shop();
  for (const caller of [ann, ops]) {
    const path = await newSession(caller);
    const { status, text } = await caller.post(`${path}/prompts`, {
      text: order([], { fail: true }),
    });
    expect(status).toBe(502);
    expect(
      text + (await caller.get(`${path}/events?follow=false`)).text + (await caller.get(path)).text,
    ).not.toContain(process.cwd());
    await expect
      .poll(() => server.log.find((line) => line.path === `${path}/prompts`))
      .toMatchObject({ code: "model_failed", error: expect.stringContaining(process.cwd()) });
  }
});
