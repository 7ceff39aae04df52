// Tries every route as the wrong caller. The table is made from the router, so a new route fails here until
// it has a row.
import { expect, test } from "vitest";
import { checkServerConfig } from "../../runtime/config/schema.ts";
import { App } from "../../runtime/server/app.ts";
import { newSession, order, png, sharedShop } from "./shop.ts";

const shop = sharedShop({ agents: { shop: { subagents: ["clerk"] }, clerk: {} } });
const { routes, router } = new App(
  undefined,
  checkServerConfig({}, { folder: "" }, () => ""),
);
const message = { id: "m", role: "user", parts: [{ type: "text", text: "Hi" }] };
const completion = { model: "shop", messages: [{ role: "user", content: "Hi" }] };
const mcpHeaders = {
  "content-type": "application/json",
  accept: "application/json, text/event-stream",
};

/** For each route, the requests by which Bob aims at Ann's session, and the status that he must get. */
const attempts = ({ id, seq }) => ({
  createSession: [
    [201, { id }],
    [403, { owner: "ann" }],
  ],
  listSessions: [
    [200],
    [403, undefined, "?owner=ann"],
    [200, undefined, `?parent=${id}`],
    [200, undefined, "?search=private"],
  ],
  getSession: [[404]],
  removeSession: [[404]],
  forkSession: [[404, {}]],
  prompt: [[404, { text: "Hi" }]],
  sendEvent: [
    [404, { type: "approve" }],
    [404, { type: "prompt", text: "Hi" }],
  ],
  listApprovals: [[404]],
  decide: [
    [404, { seq, approved: true }],
    [404, { seq, approved: false }],
  ],
  listUnsettled: [[404]],
  settle: [[404, { seq, happened: false }]],
  cancel: [[404, {}]],
  resume: [[404, {}]],
  followEvents: [[404]],
  getFile: [[404]],
  undo: [[404, {}]],
  rewind: [[404, {}]],
  chat: [
    [
      404,
      {
        id,
        message: {
          id: "reply:m",
          role: "assistant",
          parts: [
            {
              type: "tool-refund",
              state: "approval-responded",
              approval: { id: String(seq), approved: false },
            },
          ],
        },
      },
    ],
    [200, { id, message, trigger: "regenerate-message" }],
  ],
  resumeChat: [[204, undefined, "?replay=true"]],
  chatHistory: [[200]],
  listModels: [[200]],
  createCompletion: [
    [200, completion, "", { "x-logos-session": id }],
    [200, completion, "", { "x-openwebui-chat-id": id }],
  ],
  mcp: [
    [
      200,
      {
        jsonrpc: "2.0",
        id: 1,
        method: "tools/call",
        params: { name: "ask_shop", arguments: { prompt: "Hi", key: "m" } },
      },
      "",
      mcpHeaders,
    ],
  ],
  metrics: [[403]],
});

const guarded = routes.filter(({ access }) => access !== "public" && access !== "signed");

test("the table has every route of the router but the public ones", () => {
  expect(new Set(router.routes.map(({ path }) => path))).toEqual(
    new Set(routes.map(({ path }) => path.replace(/\{(\w+)\}/g, ":$1"))),
  );
  expect(guarded.map(({ name }) => name).sort()).toEqual(Object.keys(attempts({})).sort());
  expect(routes.filter((route) => !guarded.includes(route)).map(({ path }) => path)).toEqual([
    "/v1/webhooks/{name}",
    "/healthz",
    "/readyz",
    "/openapi.json",
  ]);
});

test.for(guarded.map((route) => [route.name, route]))(
  "%s gives another owner nothing",
  async ([name, route]) => {
    const { ann, bob, server, app, effects } = await shop();
    const id = (await newSession(ann)).split("/").at(-1);
    const parts = [
      { type: "text", text: order([["refund"]], { note: "private" }) },
      { type: "file", data: png },
    ];
    const [{ seq }] = (
      await ann.post(`/v1/sessions/${id}/prompts`, { parts }, { "idempotency-key": "m" })
    ).body.pending;
    const recorded = async () => (await ann.get(`/v1/sessions/${id}/events?follow=false`)).text;
    const before = await recorded();
    const [prompt] = app.entries(id, "prompt");
    const pathTo = (id) =>
      route.path
        .replace("{id}", id)
        .replace("{seq}", prompt.seq)
        .replace("{file}", prompt.files[0].id);
    for (const [status, body, query = "", headers] of attempts({ id, seq })[name]) {
      const answer = await bob.ask(route.method, pathTo(id) + query, body, headers);
      expect([answer.status, answer.text]).toEqual([
        status,
        expect.not.stringMatching(new RegExp(`private|refund|"ann"|"${id}"`)),
      ]);
      // Ann's session must not be told from one that does not exist.
      if (route.path.includes("{id}"))
        expect(answer.text).toBe((await bob.ask(route.method, pathTo("none") + query, body)).text);
      for (const token of ["", "wrong"])
        expect((await server.as(token).ask(route.method, pathTo(id) + query, body)).status).toBe(
          401,
        );
    }
    expect([await recorded(), effects()]).toEqual([before, []]);
  },
);

test("two owners can choose one name, whatever its text, and each reaches only their own", async () => {
  const { ann, bob, desk } = await shop();
  for (const name of ["mine", "../../x y/ü", "__proto__"]) {
    const made = await Promise.all(
      [ann, bob].map((caller) => caller.post("/v1/sessions", { id: name })),
    );
    expect(made.map(({ status }) => status)).toEqual([201, 201]);
    expect((await bob.get(`/v1/sessions/${encodeURIComponent(name)}`)).body).toMatchObject({
      id: made[1].body.id,
      owner: "bob",
    });
    expect((await desk.get(`/v1/sessions/${made[0].body.id}`)).body.owner).toBe("ann");
  }
});

test("an owner can read a sub-agent, and cannot give it work", async () => {
  const { ann } = await shop();
  const path = await newSession(ann);
  await ann.post(`${path}/prompts`, { text: order([["ask_clerk", { prompt: "Hi" }]]) });
  const [{ id }] = (await ann.get(`/v1/sessions?parent=${path.split("/").at(-1)}`)).body.sessions;
  expect((await ann.get(`/v1/sessions/${id}`)).status).toBe(200);
  expect((await ann.post(`/v1/sessions/${id}/prompts`, { text: "Hi" })).status).toBe(404);
  expect((await ann.post(`/v1/sessions/${id}/fork`)).status).toBe(404);
});
