import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import {
  callsPrompt,
  expectFailure,
  failure,
  makeCalls,
  pluginText,
  root,
} from "../support/project.ts";
import { eventsUntil, reportingModel, verifiedSystem } from "./system.ts";

const desk = pluginText(`tools: {
  whoami: { effect: "read", run: (_, { owner, metadata, agent }) => ({ owner, metadata, agent }) },
  nested: { effect: "read", run: (_, ctx) => ctx.call("whoami", { owner: "eve" }) },
  files: { effect: "read", run: async (_, ctx) => Promise.all((await ctx.files()).map(
    async (file) => [file.name, file.mediaType, Buffer.from(await file.read()).toString("base64")])) },
  slow: { async run(args, ctx) { ctx.progress({ done: 1 }); return visit("slow", args, ctx); } },
  pay: { run: (args, ctx) => visit("pay", args, ctx), compensate: (args, _, ctx) => visit("repay", args, ctx) },
}`);

const system = verifiedSystem(
  (world) => ({
    models: { big: reportingModel },
    plugins: { effects: world.plugin(), desk: { path: "desk.js", env: world.env } },
  }),
  { "desk.js": desk },
);
const shown = async (turn) => JSON.parse((await turn).text);

describe("a session's profile", () => {
  const ann = { owner: "ann", metadata: { name: "{{owner}} Ann" } };

  test("reaches tools, nested calls and forks, whatever the model says", async () => {
    const session = await system.logos.createSession(ann);
    const { results } = await makeCalls(session, [["whoami", { owner: "eve" }], ["nested"]]);
    expect(results.map((each) => JSON.parse(each))).toEqual([ann, ann]);
    const fork = await session.fork();
    expect(await fork.info()).toMatchObject(ann);
    expect(JSON.parse((await makeCalls(fork, ["whoami"])).results[0])).toEqual(ann);
    const { sessions } = await system.logos.sessions({ owner: "ann" });
    expect(sessions.map(({ id }) => id).sort()).toEqual([session.id, fork.id].sort());
  });

  test("is kept by a fork from the very start", async () => {
    const session = await system.logos.createSession({ owner: "cy", tools: ["look"] });
    await session.prompt("Hi");
    const fork = await session.fork({ at: 1 });
    expect(await fork.info()).toMatchObject({ owner: "cy" });
    expect((await shown(fork.prompt("Hi"))).tools).toEqual(["look"]);
  });

  test("narrows the tools, and sets the system text and the model", async () => {
    const options = { ...ann, tools: ["l*k"], system: "Help {{metadata.name}}.", model: "big" };
    const seen = await makeCalls(await system.logos.createSession(options), ["send"]);
    expect(seen).toMatchObject({ tools: ["look"], system: "Help {{owner}} Ann.", model: "big" });
    expect(seen.results).toEqual([expect.stringMatching(/send/)]);
    expect(system.world.runs).toEqual([]);
  });

  test("cannot be changed by creating the session again", async () => {
    const { logos, app } = system;
    await logos.createSession({ id: "taken", owner: "bob" });
    await logos.createSession({ id: "taken", owner: "bob" });
    for (const other of [{ owner: "eve" }, {}, { owner: "bob", tools: ["*"] }])
      expect(await failure(logos.createSession({ id: "taken", ...other }))).toMatchObject({
        code: "conflict",
      });
    expectFailure(
      await app.logos("run", "Hi", "--session", "taken", "--owner", "eve"),
      1,
      /another "owner"/,
    );
    expect(app.entries("taken", "prompt")).toEqual([]);
  });

  test("is not lost to a prompt that comes after the session's removal", async () => {
    const session = await system.logos.createSession({ owner: "dee", tools: [] });
    await session.remove();
    expect(await failure(session.prompt(callsPrompt(["send"])))).toMatchObject({
      code: "unknown_session",
    });
    expect(system.world.runs).toEqual([]);
  });

  test.each([
    [{ owner: "" }, /owner/],
    [{ owner: "a\nb" }, /owner/],
    [{ metadata: [] }, /"metadata" must be a JSON object/],
    [{ metadata: { text: "x".repeat(20_000) } }, /over 16 KiB/],
    [{ agent: "nobody" }, /There is no agent "nobody"/],
    [{ model: "toString" }, /There is no model "toString"/],
    [{ tools: "look" }, /"tools" must be a list/],
  ])("is refused with its cause, and creates nothing (%#)", async (options, message) => {
    const { logos } = system;
    expect((await failure(logos.createSession({ id: "bad", ...options }))).message).toMatch(
      message,
    );
    expect(await failure(logos.session("bad").info())).toMatchObject({ code: "unknown_session" });
  });
});

describe("a key", () => {
  test("is one turn, through a kill, from any program and after later turns", async () => {
    const { logos, app, world } = system;
    const session = logos.session("keyed");
    const prompt = callsPrompt(["send", { hold: true }]);
    expect(await session.submit(prompt, { key: "k/1" })).toEqual({ key: "k/1", seq: 2 });
    const run = await world.run(1);
    await app.killHarness("keyed");
    const both = [1, 2].map(() => session.prompt(prompt, { key: "k/1" }));
    run.release();
    const [first, second] = await Promise.all(both);
    expect(second).toEqual(first);
    await session.prompt("Another");
    expect((await app.logos("run", prompt, "--session", "keyed", "--key", "k/1")).stdout).toBe(
      `${first.text}\n`,
    );
    expect(await failure(session.prompt("Other", { key: "k/1" }))).toMatchObject({
      code: "conflict",
    });
    expect(world.runs).toHaveLength(1);
    expect(app.entries("keyed", "prompt")).toHaveLength(2);
    const events = await eventsUntil(session);
    expect(new Set(events.map(({ turn }) => turn))).toEqual(new Set(["k/1"]));
  });

  test("gives a cancelled turn's error again, and does not run it", async () => {
    const session = system.logos.session();
    const prompt = callsPrompt(["look", { hold: true }]);
    await session.submit(prompt, { key: "k" });
    await system.world.run(1);
    await session.cancel();
    expect(await failure(session.prompt(prompt, { key: "k" }))).toMatchObject({
      code: "cancelled",
    });
    expect(system.world.runs).toHaveLength(1);
  });
});

describe("files in a prompt", () => {
  const png = readFileSync(`${root}/examples/support/box.png`);

  test("are typed by their content, and reach the model, tools and forks", async () => {
    const { logos, app } = system;
    app.write("photo.txt", png);
    const session = logos.session();
    await session.prompt([
      { type: "text", text: "See" },
      { type: "file", path: app.path("photo.txt") },
      { type: "file", name: "../a.png", data: Buffer.from("\ufeffhé", "utf16le") },
      { type: "file", data: Buffer.from("%PDF-1.4 x").toString("base64") },
    ]);
    const fork = await session.fork();
    const mirror = readFileSync(app.mirrorFile(session.id), "utf8");
    expect(mirror).not.toContain(png.toString("base64"));
    await session.remove();
    const seen = await makeCalls(fork, ["files"]);
    expect(seen.files).toEqual(["photo.txt", "../a.png", "file 3"]);
    expect(JSON.parse(seen.results[0])).toEqual([
      ["photo.txt", "image/png", png.toString("base64")],
      ["../a.png", "text/plain", Buffer.from("hé").toString("base64")],
      ["file 3", "application/pdf", Buffer.from("%PDF-1.4 x").toString("base64")],
    ]);
    expect((await makeCalls(logos.session(), ["files"])).results).toEqual(["[]"]);
  });

  test.each([
    [{ data: Buffer.concat([png, Buffer.alloc(4 << 20)]) }, /an image can have at most 3.75 MiB/],
    [{ path: "/dev/zero" }, /too large/],
    [{ data: Buffer.from([0, 1, 2, 255, 254, 0, 0]) }, /is not a PNG/],
    [{ data: "not base64!" }, /neither bytes nor base64/],
    [{ path: "missing.png" }, /"missing.png" cannot be read/],
    [{}, /a "path" or "data"/],
  ])("are refused before anything is recorded (%#)", async (part, message) => {
    const session = system.logos.session();
    expect((await failure(session.prompt([{ type: "file", ...part }]))).message).toMatch(message);
    expect(await failure(session.info())).toMatchObject({ code: "unknown_session" });
  });
});

describe("a steering message", () => {
  test("joins the running turn once, through a kill, and shares its result", async () => {
    const { logos, app, world } = system;
    const session = logos.session();
    const prompt = callsPrompt(["slow", { hold: true }], ["send"]);
    const turn = session.prompt(prompt, { key: "first" });
    const run = await world.run(1);
    await eventsUntil(session, "progress");
    await session.submit("Stop", { steer: true, key: "second" });
    await app.killHarness(session.id);
    run.release();
    const result = await turn;
    expect(JSON.parse(result.text).prompts).toEqual([prompt, "Stop"]);
    expect(await session.prompt("Stop", { steer: true, key: "second" })).toEqual(result);
    expect(world.runs.map(({ tool }) => tool)).not.toContain("send");
    const events = (await eventsUntil(session)).filter(({ type }) =>
      /steer|progress|reasoning/.test(type),
    );
    expect(events).toMatchObject([
      { type: "progress", data: { done: 1 } },
      { type: "steer", key: "second", text: "Stop", turn: "first" },
      { type: "reasoning", text: "I report." },
    ]);
  });

  test("is a prompt like any other if no turn is running", async () => {
    expect((await shown(system.logos.session().prompt("Hi", { steer: true }))).prompts).toEqual([
      "Hi",
    ]);
  });

  test("begins a turn of its own if the running one ends before its next round", async () => {
    const session = system.logos.session();
    const turn = failure(session.prompt(callsPrompt(["look", { hold: true }])));
    await system.world.run(1);
    await session.submit("Steer", { steer: true, key: "late" });
    await session.cancel();
    expect(await turn).toMatchObject({ code: "cancelled" });
    const { prompts } = await shown(session.prompt("Steer", { steer: true, key: "late" }));
    expect(prompts.slice(1)).toEqual(["Steer"]);
  });
});

describe("a rewind", () => {
  test("undoes the last turns, and the model forgets them", async () => {
    const { logos, app, world } = system;
    const session = logos.session();
    await session.prompt("One");
    const before = await logos.call("total");
    await makeCalls(session, ["bump"]);
    await session.prompt([
      { type: "text", text: callsPrompt(["pay"]) },
      { type: "file", data: Buffer.from("x") },
    ]);
    const recorded = app.entries(session.id);
    expect((await session.rewind({ turns: 2 })).undone).toHaveLength(2);
    expect(await logos.call("total")).toBe(before);
    expect(world.runs.map(({ tool }) => tool)).toEqual(["bump", "pay", "repay"]);
    expect(app.entries(session.id).slice(0, recorded.length)).toEqual(recorded);
    const prompt = callsPrompt(["files"]);
    const next = { prompts: ["One", prompt], notices: [], files: [], results: ["[]"] };
    expect(await shown((await session.fork()).prompt(prompt))).toMatchObject(next);
    expect(await shown(session.prompt(prompt))).toMatchObject(next);
    await session.rewind({ turns: 2 });
    expect((await shown(session.prompt("Anew"))).prompts).toEqual(["Anew"]);
    expect((await failure(session.rewind({ turns: 2 }))).message).toMatch(/from 1 to 1/);
  });

  test("refuses an effect that cannot be taken back, unless it is forced", async () => {
    const { logos, app } = system;
    const session = logos.session();
    await makeCalls(session, ["bump"], ["send", { to: "x" }]);
    const total = await logos.call("total");
    expectFailure(await app.logos("rewind", session.id), 1, /send/);
    expect(await logos.call("total")).toBe(total);
    expect((await session.rewind({ force: true })).left).toMatchObject([{ tool: "send" }]);
    expect(await logos.call("total")).toBe(total - 1);
    expect(await shown(session.prompt("Hi"))).toMatchObject({
      prompts: ["Hi"],
      notices: [expect.stringContaining("send")],
    });
  });

  test("goes on after a kill, and drops only the turns that it was asked to", async () => {
    const { logos, app, world } = system;
    const session = logos.session();
    await session.prompt("One");
    const paid = makeCalls(session, ["pay", { hold: true }]);
    (await world.run(1)).release();
    await paid;
    const rewound = session.rewind();
    const repay = await world.run(2);
    await app.killHarness(session.id);
    repay.release();
    await rewound;
    expect((await shown(session.prompt("Two"))).prompts).toEqual(["One", "Two"]);
    expect(world.runs).toHaveLength(2);
  });

  test("stops a running turn, and leaves a rewound key answered", async () => {
    const session = system.logos.session();
    const first = await session.prompt("One", { key: "one" });
    const turn = failure(session.prompt(callsPrompt(["look", { hold: true }])));
    await system.world.run(1);
    await session.rewind({ turns: 2 });
    expect(await turn).toMatchObject({ code: "cancelled" });
    expect(await session.prompt("One", { key: "one" })).toEqual(first);
    expect((await shown(session.prompt("Two"))).prompts).toEqual(["Two"]);
  });
});
