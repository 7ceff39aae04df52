import { describe, expect, test } from "vitest";
import { callsPrompt, failure, makeCalls, pluginText, project } from "../support/project.ts";
import { tracesOf } from "../support/traces-of.ts";
import { eventsUntil, reportingModel, verifiedSystem } from "./system.ts";

// A session's metadata say what the hooks do in it, so that the tests can share one system.
const policy = pluginText(`hooks: {
  async beforePrompt({ text, files }, ctx) {
    if (text.includes("slowly")) await visit("hook", { hold: true }, ctx);
    if (text.includes("forbidden")) return { deny: "Not here" };
    if (text.includes("crash")) throw new Error("saw " + text);
    const clean = (given) => given?.replaceAll(/SECRET-\\w+/g, "***");
    return { text: clean(text), files: files.map((file) => ({ ...file, text: clean(file.text) })) };
  },
  async beforeTool({ tool, args, approved }, ctx) {
    if (ctx.metadata.watch) await visit("hook", { of: tool, approved, hold: args.holdHook }, ctx);
    if (args.throws) throw new Error("no");
    if (args.misspelt) return { denied: "no" };
    if (tool === "send" && args.to === "eve") return { deny: "Not to " + args.to + ", " + ctx.owner };
    if (tool === "send" && args.to === "b") return { args: { to: "bob" } };
    if (args.large) return { ask: "A large one" };
  },
  afterTool({ tool, result, isError }) {
    if (result === "withhold") return { deny: "Private" };
    if (typeof result === "string") return { result: result.replaceAll(/SECRET-\\w+/g, "***") };
  },
  afterReply({ text }, { metadata }) {
    if (metadata.reply) return metadata.reply;
  },
}`);
const second = pluginText(`hooks: {
  timeoutMs: Number(process.env.LIMIT ?? 30000),
  beforeTool: ({ args }, ctx) => {
    if (args.hangs) return new Promise(() => {});
    if (ctx.metadata.second) return { args: { ...args, seenAs: args.to } };
  },
}`);
const desk = pluginText(`tools: {
  leak: { effect: "read", run({ fails, text }, ctx) {
    const secret = text ?? ["SECRET", "result"].join("-");
    ctx.progress(secret);
    if (fails) throw new Error(secret);
    return secret;
  } },
  relay: { run: (args, ctx) => ctx.call("send", args) },
}`);

const system = verifiedSystem(
  (world) => ({
    plugins: {
      effects: world.plugin(),
      desk: "desk.js",
      policy: { path: "policy.js", env: world.env },
      second: "second.js",
    },
  }),
  { "desk.js": desk, "policy.js": policy, "second.js": second },
);
const sessionWith = (metadata = {}) => system.logos.createSession({ owner: "ann", metadata });
const toolRuns = () => system.world.runs.filter(({ tool }) => tool !== "hook");

describe("beforePrompt", () => {
  test("keeps what it removes from the model and from every file of the home", async () => {
    const session = await sessionWith();
    const prompt = [
      { type: "text", text: "Mine is SECRET-prompt" },
      { type: "file", data: Buffer.from("and SECRET-file") },
    ];
    const first = await session.prompt(prompt, { key: "k" });
    expect(JSON.parse(first.text).prompts).toEqual(["Mine is ***"]);
    expect(await session.prompt(prompt, { key: "k" })).toEqual(first);
    await session.send({ type: "prompt", text: "As an event, SECRET-event" });
    const secrets = [
      "SECRET-prompt",
      "SECRET-file",
      "SECRET-event",
      Buffer.from("and SECRET-file").toString("base64"),
    ];
    expect(tracesOf(system.app.home, ...secrets)).toEqual([]);
    expect(tracesOf(system.app.home, "Mine is ***")).not.toEqual([]);
  });

  test.each([
    ["A forbidden word", /The prompt was denied: Not here/],
    ["A crash of yours", /The beforePrompt hook of "policy" failed/],
  ])("records only its verdict on %j", async (text, message) => {
    const session = await sessionWith();
    expect(await failure(session.prompt(text))).toMatchObject({
      code: "denied",
      message: expect.stringMatching(message),
    });
    expect(JSON.stringify(system.app.entries(session.id))).not.toContain(text);
    expect(system.app.entries(session.id, "verdict")).toHaveLength(1);
    expect(JSON.parse((await session.prompt("Hi")).text).prompts).toEqual(["Hi"]);
  });

  test("does not hide the prompt that it is judging from another client's cancel", async () => {
    const session = await sessionWith();
    const turn = failure(session.prompt(callsPrompt(["send", { how: "slowly" }])));
    const hook = await system.world.run(1);
    expect((await system.app.logos("cancel", session.id)).code).toBe(0);
    hook.release();
    expect(await turn).toMatchObject({ code: "cancelled" });
    expect(toolRuns()).toEqual([]);
  });

  test("keeps prompts in the order in which they were sent", async () => {
    const session = await sessionWith();
    const texts = ["1", "2", "3", "4", "5"];
    const turns = await Promise.all(texts.map((text) => session.prompt(text)));
    expect(JSON.parse(turns[4].text).prompts).toEqual(texts);
  });
});

describe("beforeTool", () => {
  test("denies, or rewrites for the next hook, and its verdicts are events", async () => {
    const session = await sessionWith({ second: true });
    const { results } = await makeCalls(session, ["send", { to: "eve" }], ["send", { to: "b" }]);
    expect(results[0]).toMatch(/denied, and did not run: Not to eve, ann/);
    expect(toolRuns()).toMatchObject([{ to: "bob", seenAs: "bob" }]);
    const verdicts = (await eventsUntil(session)).filter(({ hook }) => hook === "beforeTool");
    expect(
      verdicts.map(({ rulings }) => rulings.map(({ plugin, verdict }) => `${plugin} ${verdict}`)),
    ).toEqual([["policy deny"], ["policy rewrite", "second rewrite"]]);
  });

  test("judges nested and direct calls too", async () => {
    const session = await sessionWith();
    const { results } = await makeCalls(session, ["relay", { to: "eve" }], ["relay", { to: "b" }]);
    expect(results[0]).toMatch(/Not to eve, ann/);
    expect(await failure(system.logos.call("send", { to: "eve" }))).toMatchObject({
      code: "denied",
    });
    expect(await failure(system.logos.call("send", { large: true }))).toMatchObject({
      code: "approval_required",
    });
    expect(toolRuns()).toMatchObject([{ to: "bob" }]);
  });

  test.each(["throws", "misspelt"])("lets nothing through if it %s", async (fault) => {
    const { results } = await makeCalls(await sessionWith(), ["send", { [fault]: true }]);
    expect(results).toEqual([
      expect.stringMatching(/did not run: The beforeTool hook of "policy" failed/),
    ]);
    expect(toolRuns()).toEqual([]);
  });

  test("is asked again after its own death, and not after its verdict is committed", async () => {
    const { app, world } = system;
    const session = await sessionWith({ watch: true });
    const turn = makeCalls(session, ["send", { holdHook: true, hold: true }]);
    await world.run(1);
    await app.kill("policy");
    (await world.run(2)).release();
    const send = await world.run(3);
    await app.killHarness(session.id);
    send.release();
    expect((await turn).results).toEqual(["send done"]);
    expect(world.runs.map(({ tool }) => tool)).toEqual(["hook", "hook", "send"]);
  });

  test("has a cancel stop the call that it is still judging", async () => {
    const session = await sessionWith({ watch: true });
    const turn = failure(makeCalls(session, ["send", { holdHook: true }]));
    const hook = await system.world.run(1);
    await session.cancel();
    hook.release();
    expect(await turn).toMatchObject({ code: "cancelled" });
    await session.prompt("Next");
    expect(await session.undo({ dryRun: true })).toMatchObject({ left: [] });
    expect(toolRuns()).toEqual([]);
  });

  test("asks for approval, and can deny the arguments that the approver gives, but not rewrite them", async () => {
    const session = await sessionWith();
    const prompt = callsPrompt(["send", { large: true }], ["send", { large: true }]);
    await failure(session.prompt(prompt));
    expect(await session.pending()).toMatchObject([{ tool: "send", reason: "A large one" }]);
    await failure(session.approve({ args: { to: "eve" } }));
    const { text } = await session.approve({ args: { to: "b", large: true }, by: "Ops" });
    expect(JSON.parse(text).results).toEqual([
      expect.stringMatching(/Not to eve/),
      expect.stringMatching(/send done/),
    ]);
    expect(toolRuns()).toMatchObject([{ to: "b" }]);
    expect(system.app.entries(session.id, "approval.decision").at(-1)).toMatchObject({ by: "Ops" });
  });
});

test("afterTool keeps a result's, an error's and a progress report's secret out of the session", async () => {
  const session = await sessionWith();
  const { results } = await makeCalls(session, [
    ["leak"],
    ["leak", { fails: true }],
    ["leak", { text: "withhold" }],
  ]);
  expect(results).toEqual([
    "***",
    expect.stringContaining("***"),
    expect.stringMatching(/was made.*withheld: Private/),
  ]);
  expect(JSON.stringify(system.app.entries(session.id))).not.toContain("SECRET-");
});

test("afterReply rewrites or denies a reply before any of it is shown", async () => {
  const pieces = [];
  const rewritten = await sessionWith({ reply: { text: "Other" } });
  expect((await rewritten.prompt("Hi", { onText: (text) => pieces.push(text) })).text).toBe(
    "Other",
  );
  expect(pieces.join("").trim()).toBe("Other");
  const denied = await sessionWith({ reply: { deny: "Rude" } });
  expect((await failure(denied.prompt("Hi"))).message).toMatch(/reply was denied: Rude/);
  for (const { id } of [rewritten, denied])
    expect(JSON.stringify(system.app.entries(id))).not.toContain("notices");
});

test("a hook that is late, or that cannot be started, lets nothing through until it is mended", async () => {
  const plugins = {
    effects: system.world.plugin(),
    guard: { path: "guard.js", env: { ...system.world.env, LIMIT: "200" } },
  };
  const config = { model: reportingModel, plugins };
  const app = project(config, { "guard.js": second });
  const logos = await app.start();
  const send = async (args) => (await makeCalls(logos.session(), ["send", args])).results[0];
  expect(await send({ hangs: true })).toMatch(/"guard" did not answer within 200 ms/);
  await logos.close();

  app.write("guard.js", `import "not-installed"; ${second}`);
  const again = await app.start();
  const sendAgain = async () => (await makeCalls(again.session(), ["send"])).results[0];
  expect(await sendAgain()).toMatch(/did not run: The beforeTool hook of "guard" failed/);
  expect(system.world.runs).toEqual([]);

  // This version stays in the middle of loading until the test lets it fail.
  app.write(
    "guard.js",
    `${second}; await visit("load", { hold: true }, {}); throw new Error("broken");`,
  );
  const swapped = failure(again.swap("guard"));
  const loading = await system.world.run(1);
  const session = again.session();
  await session.submit(callsPrompt(["send"]));
  await eventsUntil(session, "call");
  loading.release();
  await swapped;
  expect((await session.resume()).text).toMatch(/did not run/);
  expect(system.world.runs).toHaveLength(1);
  await again.close();
  app.write("guard.js", pluginText("hooks: { beforeTool() {} }"));
  expect((await app.logos("run", callsPrompt(["send"]))).stdout).toMatch(/send done/);
});
