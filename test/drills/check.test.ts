import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { z } from "zod";
import { inputsFor } from "../../runtime/check/inputs.ts";
import { checkPlugin } from "../../runtime/testing.ts";
import { long } from "../support/long.ts";
import { expectFailure, project, root } from "../support/project.ts";

const header = `import fs from "node:fs";
  const input = { type: "object", properties: { name: { type: "string" } }, required: ["name"] };
  const read = (name) => (fs.existsSync(name) ? fs.readFileSync(name, "utf8") : null);
  const put = (name, text) => (text === null ? fs.rmSync(name, { force: true }) : fs.writeFileSync(name, text));
  const sound = {
    input,
    effect: "reversible",
    anchor: ({ name }) => ({ name, before: read(name) }),
    run: ({ name }) => fs.appendFileSync(name, "x"),
    undo: ({ name, before }) => put(name, before),
  };
  let memory = 0;`;

const projectWith = (body) =>
  project(undefined, { "p.mjs": `${header} export default { ${body} };` });
const check = (body, options) =>
  checkPlugin(projectWith(body).path("p.mjs"), { seed: 1, cases: 5, ...options });
const withVerdict = ({ findings }, wanted) => findings.filter(({ verdict }) => verdict === wanted);
const titles = (findings) =>
  findings.map(({ tool, claim }) => (tool ? `${tool}: ${claim}` : claim));

const plugins = [
  ["examples/starter/notes.ts"],
  ["examples/invoices/books.ts", { from: join(root, "examples/invoices") }],
  ["examples/refund/shop.ts"],
  ["examples/planner/atlas.ts"],
  ["examples/drills/guest.ts"],
  ["examples/drills/shop.ts"],
  ["files"],
  ["mounts"],
];

test.for(long ? plugins : plugins.slice(0, 2))(
  "%s passes, with each tool but the outward ones put to the test",
  async ([name, more]) => {
    const report = await checkPlugin(name.includes("/") ? join(root, name) : name, {
      seed: 1,
      cases: 2,
      ...more,
    });
    expect(withVerdict(report, "failed")).toEqual([]);
    const tools = (findings) => new Set(findings.flatMap(({ tool }) => tool ?? []));
    const callable = report.findings.filter(({ claim }) => !claim.endsWith("outward"));
    expect(tools(withVerdict(report, "passed"))).toEqual(tools(callable));
  },
);

test("a wrong inverse fails the command, which prints the fewest calls and a seed that finds them again", async () => {
  const app = projectWith(`tools: { add: { ...sound, undo: ({ name }) => put(name, null) } }`);
  const { code, stdout } = await app.logos("check", "p.mjs", "--seed", "3", "--cases", "10");
  expect(stdout).toContain(
    `FAILED     add: undo restores
             1. add {"name":"a"}
             2. add {"name":"a"}
             After the undo, outside.a is nothing, and should be "x".\n`,
  );
  expect(stdout).toMatch(/To see it again, add --seed 3\n$/);
  expect(code).toBe(1);
  expect(readdirSync(app.folder)).toEqual(["p.mjs"]);
});

test.for([
  ["t: a repeat changes nothing", `{ input, effect: "idempotent", run: sound.run }`],
  ["t: changes nothing", `{ input, effect: "read", run: ({ name }) => put(name, "seen") }`],
  ["t: changes nothing", `{ effect: "read", run: () => void setTimeout(put, 20, "late", "seen") }`],
  ["t: changes only the state", `{ input, effect: "state", run: ({ name }) => put(name, "seen") }`],
  ["state survives a restart", `{ effect: "state", run: () => ++memory }`],
  // This tool drops repeats by their key, but forgets the keys when it restarts.
  [
    "t: a repeat finishes a partial run",
    `{ effect: "idempotent", run: (_, { key }) => memory === key || ((memory = key), fs.appendFileSync("log", "x")) }`,
  ],
  [
    "t: undo can be repeated",
    `{ ...sound, run: () => put("a", "x"), anchor: () => read("a"), undo: (was) => was ?? fs.rmSync("a") }`,
  ],
  [
    "t: undo restores after a partial run",
    `{ ...sound, run({ name }) { put("draft", ""); put(name, "x"); put("draft", null); } }`,
  ],
  [
    "t: writes only its keys",
    `{ ...sound, keys: ({ name }) => [name], run: () => sound.run({ name: "a" }), anchor: () => sound.anchor({ name: "a" }) }`,
  ],
])("a false claim is caught: %s", async ([title, tool]) => {
  const report = await check(`tools: { t: ${tool} }`);
  expect(titles(withVerdict(report, "failed"))).toContain(title);
  expect(report.ok).toBe(false);
});

test.for([
  ["above 100", "amount > 100", { type: "integer" }],
  ...(long
    ? [
        ["at its upper bound", "amount === 750", { type: "integer", minimum: 0, maximum: 750 }],
        ["for long text", "amount.length > 100", { type: "string" }],
      ]
    : []),
  ["for an empty list", "amount.length === 0", { type: "array", items: { type: "integer" } }],
])("an undo that is wrong only %s is caught", async ([, isWrong, amount]) => {
  const input = JSON.stringify({ type: "object", properties: { amount }, required: ["amount"] });
  const first = new AbortController();
  const checking = check(
    `tools: { t: { effect: "reversible", input: ${input}, run: () => put("a", "x"),
      anchor: ({ amount }) => ({ amount, before: read("a") }),
      undo: ({ amount, before }) => ${isWrong} || put("a", before) } }`,
    { cases: 20, signal: first.signal, onFinding: (finding) => first.abort(finding) },
  );
  await expect(checking).rejects.toMatchObject({ claim: "undo restores", verdict: "failed" });
});

const paying = (reconcile, run = "pay(name, key)") => `tools: { pay: {
  input,
  run(args, { key }) {
    const { name } = args;
    const pay = (name, key) => fs.appendFileSync("bank", key + " " + name + "\\n");
    ${run};
    return "paid";
  },
  reconcile({ name }, { key }) {
    const find = (text) => (read("bank")?.includes(text) ? { result: "paid" } : null);
    return ${reconcile};
  },
} }`;

test.for([
  ["is honest", "passed", undefined, paying(`find(key + " ")`)],
  ["never finds the call", "failed", /just after it ran, reconcile returned null/, paying("null")],
  [
    "always finds it",
    "failed",
    /just before it ran, reconcile gave a result/,
    paying("{ result: 1 }"),
  ],
  ...(long
    ? [
        ["looks for the arguments", "failed", /gave a result/, paying(`find(" " + name + "\\n")`)],
        [
          "looks for what is written after the effect",
          "failed",
          /null from reconcile, and a second run, outside.money is "xx+"/,
          paying(`find(key + " ")`, `fs.appendFileSync("money", "x"); pay(name, key)`),
        ],
        ["returns nothing", "unchecked", /must return \{ result \} or null/, paying("undefined")],
      ]
    : []),
])("the claim of a reconcile that %s is %s", async ([, verdict, reason, body]) => {
  const { findings } = await check(body, { allowOutward: true, cases: long ? 20 : 1 });
  expect(findings[0]).toMatchObject({
    claim: "reconcile tells whether it took place",
    verdict,
    ...(reason && { reason: expect.stringMatching(reason) }),
  });
});

test("an outward tool runs only with --allow-outward, and only if it has a reconcile", async () => {
  const mark = (name) => `() => put(process.env.MARKS + "/${name}", "")`;
  const app = projectWith(
    `tools: { send: { run: ${mark("sent")} }, pay: { run: ${mark("paid")}, reconcile: () => null } }`,
  );
  const args = ["check", "p.mjs", "--cases", "1", "--env", `MARKS=${app.folder}`];
  expect((await app.logos(...args)).stdout).toContain("--allow-outward");
  expect(readdirSync(app.folder)).toEqual(["p.mjs"]);
  await app.logos(...args, "--allow-outward");
  expect(readdirSync(app.folder)).toEqual(["p.mjs", "paid"]);
});

test("a death is a failure, and a claim that most cases skipped is unchecked", async () => {
  const report = await check(
    `tools: {
      picky: { input, effect: "state", run({ name }) { if (name !== "b") throw new Error("no such name"); } },
      fatal: { ...sound, undo: ({ name, before }) => (name === "a" ? put(name, before) : process.exit(3)) },
    }`,
    { cases: long ? 10 : 5 },
  );
  expect(report.findings.slice(0, 2)).toMatchObject([
    {
      verdict: "unchecked",
      reason: expect.stringMatching(/^\d+ of \d+ cases were skipped: .*no such name/),
    },
    {
      verdict: "failed",
      reason: expect.stringMatching(/^In the undo of fatal .*exited with code 3/),
    },
  ]);
});

test("what is outside the folder is watched through observe(), and is left as it was found", async () => {
  const app = project(undefined, { "ledger.txt": "start" });
  const report = await check(
    `observe: () => read(process.env.LEDGER),
    mount: { open: { run: () => fs.appendFileSync(process.env.LEDGER, "!"), anchor: () => read(process.env.LEDGER), undo: (was) => put(process.env.LEDGER, was) } },
    tools: { t: { ...sound, anchor: () => sound.anchor({ name: process.env.LEDGER }), run: () => sound.run({ name: process.env.LEDGER }) } }`,
    { env: { LEDGER: app.path("ledger.txt") }, cases: 2 },
  );
  expect(report.findings.map(({ verdict }) => verdict)).toEqual(Array(5).fill("passed"));
  expect(app.read("ledger.txt")).toBe("start");
});

test("no two cases share a key, so a store outside that drops repeats is put to the test each time", async () => {
  const store = JSON.stringify(project().path("store"));
  const report = await check(
    `observe: () => read(${store} + ".paid"),
    reset: () => put(${store} + ".paid", null),
    tools: { pay: { effect: "idempotent", run(_, { key }) {
      if (read(${store})?.includes(key)) return;
      fs.appendFileSync(${store}, key);
      fs.appendFileSync(${store} + ".paid", "x");
    } } }`,
  );
  expect(withVerdict(report, "failed")).toMatchObject([
    {
      claim: "a repeat finishes a partial run",
      reason: expect.stringContaining("outside is null"),
    },
  ]);
});

test("what cannot be checked is listed with its reason, and an outward tool never runs", async () => {
  const app = project();
  const mark = `() => put(${JSON.stringify(app.path("ran"))}, "")`;
  const report = await check(
    `needs: ["other"], tools: {
    send: { run: ${mark} },
    guarded: { effect: "read", approval: true, run: ${mark} },
    nested: { effect: "read", run: (_, ctx) => ctx.call("send") },
    unseen: { effect: "idempotent", run() {} },
  }`,
    { cases: 1 },
  );
  expect(withVerdict(report, "unchecked").map(({ tool, reason }) => [tool, reason])).toEqual([
    ["send", "an outward tool is never called"],
    ["guarded", expect.stringContaining("--approved")],
    ["nested", expect.stringContaining("it calls send")],
    ["unseen", "no call changed anything that can be seen"],
    ["unseen", "no call changed anything that can be seen"],
    [undefined, expect.stringContaining("no observe()")],
  ]);
  expect([report.ok, existsSync(app.path("ran"))]).toEqual([true, false]);
});

test("it tells which pairs of tools commute, and shows calls whose order matters", async () => {
  const { pairs } = await check(`state: { sum: 1 }, tools: {
    add: { effect: "state", run: (_, { state }) => (state.sum += 1) },
    double: { effect: "state", run: (_, { state }) => (state.sum *= 2) },
  }`);
  expect(pairs.map(({ tools, commute, calls }) => [...tools, commute, calls?.length])).toEqual([
    ["add", "add", true, undefined],
    ["add", "double", false, 2],
    ["double", "double", true, undefined],
  ]);
});

test("what is not a plugin that can be checked gets an error that says why", async () => {
  const app = project(undefined, {
    "p.py": "",
    "broken.ts": "export default {",
    "blind.mjs":
      "export default { observe: () => new Map(), tools: { t: { effect: 'read', run() {} } } }",
  });
  expectFailure(await app.logos("check", "none.ts"), 2, /There is no file .*none\.ts/);
  expectFailure(await app.logos("check", "p.py"), 2, /Only a plugin in TypeScript or JavaScript/);
  expectFailure(await app.logos("check", "broken.ts"), 2, /Cannot load .*broken\.ts/);
  expectFailure(await app.logos("check", "blind.mjs"), 2, /Its observe\(\) failed: .*Map/);
  await expect(checkPlugin("files", { cases: 0 })).rejects.toThrow(
    /"cases": expected a whole number/,
  );
});

test("generated arguments fit their schema, and no text among them is a path or a real address", () => {
  const tree = z.object({
    name: z.string(),
    get children() {
      return z.array(tree);
    },
  });
  const schema = z.object({
    code: z.string().regex(/^[A-Z]{2}-\d+$/),
    any: z.string().regex(/^.+$/).min(3),
    links: z.tuple([z.email(), z.url(), z.uuid(), z.iso.datetime()]),
    amount: z.number().gt(0).lt(1),
    count: z.int().min(100).multipleOf(7),
    shape: z.discriminatedUnion("kind", [
      z.object({ kind: z.literal("dot") }),
      z.object({ kind: z.literal("box"), size: z.int().negative() }),
    ]),
    tags: z.record(z.string(), z.boolean().nullable()).optional(),
    tree,
  });
  for (const args of fc.sample(inputsFor(z.toJSONSchema(schema, { target: "draft-07" })), {
    seed: 1,
  })) {
    expect(schema.safeParse(args).error).toBeUndefined();
    expect(JSON.stringify(args).replaceAll(/https:\/\/example\.invalid\//g, "")).not.toMatch(
      /\/|\.\./,
    );
  }
});
