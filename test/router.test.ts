import { on, once } from "node:events";
import { statSync } from "node:fs";
import { pack, unpack } from "msgpackr";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { fixture, Project } from "./support/project.ts";

let app;
let logos;
beforeAll(async () => {
  app = new Project({ plugins: { awkward: fixture("awkward.mjs") } });
  logos = await app.start();
});
afterAll(() => app.remove());

/** A node that has only a socket and the documented messages. */
async function peer(spelling = "json", token = app.read(".logos/token")) {
  const socket = new WebSocket(JSON.parse(app.read(".logos/system.json")).url);
  const frames = on(socket, "message");
  onTestFinished(() => socket.terminate());
  await once(socket, "open");
  const send = (message) =>
    socket.send(spelling === "json" ? JSON.stringify(message) : pack(message));
  const next = async (type) => {
    for (;;) {
      const [bytes, binary] = (await frames.next()).value;
      expect(binary).toBe(spelling === "msgpack");
      const message = binary ? unpack(bytes) : JSON.parse(bytes);
      if (message.type === (type ?? message.type)) return message;
    }
  };
  const register = (id, more = {}) => {
    const node = {
      id,
      role: "tool",
      incarnation: `${Math.random()}`,
      epoch: 0,
      provides: [],
      ...more,
    };
    send({ type: "register", node });
  };
  send({ type: "hello", version: 1, token });
  return { socket, send, next, register };
}

test("the router is on loopback, and its token is for the owner alone", () => {
  expect(JSON.parse(app.read(".logos/system.json")).url).toMatch(/^ws:\/\/127\.0\.0\.1:\d+$/);
  expect(statSync(app.path(".logos/token")).mode & 0o777).toBe(0o600);
});

test.for(["wrong", null])("the token %j is refused before anything is shown", async (token) => {
  const { next } = await peer("json", token);
  expect(await next()).toMatchObject({ type: "refused", error: { code: "unauthorized" } });
});

test.for(["json", "msgpack"])("a node that speaks %s can call and be called", async (spelling) => {
  const { send, next, register } = await peer(spelling);
  const args = { text: "é\u2028😀", numbers: [2 ** 53 - 1, -0.5], none: null };
  register(spelling, { provides: [{ name: `${spelling}_tool`, effect: "read" }] });
  await next("registered");
  send({ type: "call", from: spelling, to: "awkward", id: `${spelling}:1`, name: "echo", args });
  expect(await next("reply")).toMatchObject({ id: `${spelling}:1`, result: args });

  // This reply follows the new row on the client's link, so the client now knows the tool.
  await logos.call("count");
  const result = logos.call(`${spelling}_tool`, args);
  const call = await next("call");
  send({ type: "reply", from: spelling, to: call.from, id: call.id, result: call.args });
  expect(await result).toEqual(args);
});

test("a broadcast reaches the subscribers of its topic, in their own spelling", async () => {
  const [listener, speaker] = [await peer("msgpack"), await peer("json")];
  listener.send({ type: "subscribe", topics: ["wanted"] });
  listener.register("listener");
  await listener.next("registered");
  speaker.register("speaker");
  for (const topic of ["other", "wanted"])
    speaker.send({ type: "broadcast", from: "speaker", topic, data: 1 });
  expect(await listener.next("broadcast")).toMatchObject({ topic: "wanted", from: "speaker" });
});

test("a call to nobody is refused at once", async () => {
  const { send, next, register } = await peer();
  register("lonely");
  send({ type: "call", from: "lonely", to: "nobody", id: "lonely:1", name: "x", args: {} });
  expect(await next("reply")).toMatchObject({ error: { code: "no_recipient" } });
});

test("an id that is taken is denied, unless the claim has a higher epoch", async () => {
  const [holder, rival] = [await peer(), await peer()];
  holder.register("one", { epoch: 1 });
  await holder.next("registered");
  rival.register("one", { epoch: 1 });
  expect(await rival.next("denied")).toMatchObject({ error: { code: "id_taken" } });
  rival.register("one", { epoch: 2 });
  await rival.next("registered");
  expect(await holder.next("refused")).toMatchObject({ error: { code: "id_taken" } });
});

test.for([
  "{",
  '{"type": "call"}',
  '{"type": "cancel", "from": "awkward", "to": "x", "id": "x:1"}',
])("the frame %s gets an error, and harms nobody else", async (frame) => {
  const { socket, next } = await peer();
  socket.send(frame);
  expect(await next("refused")).toMatchObject({ error: { code: "bad_message" } });
  expect(await logos.call("count")).toBe(0);
  expect(await app.row("router")).toMatchObject({ restarts: 0 });
});
