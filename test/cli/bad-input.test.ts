import { existsSync, readdirSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { expectFailure, fixture, Project, project, scripted } from "../support/project.ts";

const plugins = { awkward: fixture("awkward.mjs") };

test.for([
  ["", /logos\.json:1:1: it is not JSON/],
  ['{\n  "system": "a"\n  "plugins": {}\n}', /logos\.json:3:3: it is not JSON: comma expected/],
  ["[]", /expected object, received array/],
  ['{"plugin": {}}', /:1:2: "plugin": there is no such key. Did you mean "plugins"/],
  ['{"system": "a", "system": "b"}', /:1:17: the key "system" is given twice/],
  ['{"plugins": {"a": "gone.ts"}}', /"plugins\.a": there is no file .*gone\.ts/],
  [JSON.stringify({ plugins: { a: fixture("conformance/peer.py") } }), /mounted by "command"/],
  ['{"plugins": {"a": 3}}', /"plugins\.a": expected string or object/],
  ['{"plugins": {"../a": "logos.json"}}', /cannot name a plugin/],
  ['{"plugins": {"router": "logos.json"}}', /Logos itself has a node of this name/],
  ['{"model": {"provider": "acme"}}', /"model\.provider": .*openai-compatible.*anthropic/],
  ['{"model": {"provider": "anthropic"}}', /"model\.model": it is missing/],
  [
    '{"model": {"provider": "anthropic", "model": "m", "apiKey": "sk"}}',
    /name that in "apiKeyEnv"/,
  ],
  [
    '{"model": {"provider": "anthropic", "model": "m", "baseUrl": "localhost:1"}}',
    /expected a URL/,
  ],
  [
    '{"model": {"provider": "scripted", "script": [{"call": 1}]}}',
    /script\.0\.call": there is no such/,
  ],
  ['{"limits": {"rounds": 0}}', /"limits\.rounds": Too small/],
  [`{"system": ${"[".repeat(100_000)}`, /nested too deeply/],
])("broken config %# is refused with its place and cause", async ([text, message]) => {
  const app = project(undefined, { "logos.json": text });
  expectFailure(await app.logos("run", "Hello"), 2, message);
  expect(existsSync(app.home)).toBe(false);
});

test("with no config, or no model, the error says what to add", async () => {
  const app = project();
  expectFailure(await app.logos("run", "Hello"), 2, /no config at .*logos init/);
  app.write("logos.json", "{}");
  expectFailure(await app.logos("run", "Hello"), 2, /No model is configured/);
});

test.for(["utf8", "utf16le"])(
  "a config saved on Windows as %s, with comments, works",
  async (encoding) => {
    const text =
      '\ufeff{\r\n// Olá\r\n"model": {"provider": "scripted", "script": ["Olá",]},\r\n}\r\n';
    const app = project(undefined, { "logos.json": Buffer.from(text, encoding) });
    expect((await app.logos("run", "Hello")).stdout).toBe("Olá\n");
  },
);

test("plugins that cannot load are each reported, once, and the rest run", async () => {
  const tools = (body) =>
    `import { tool } from "logos-harness"; export default { tools: { ${body} } };`;
  const broken = {
    "throws.mjs": [
      'import { appendFileSync } from "node:fs";\nappendFileSync("loads", "x");\nthrow new Error("no database");',
      /throws\.mjs:3: no database/,
    ],
    "syntax.ts": ["export default {{", /syntax\.ts.*Unexpected token/],
    "imports.js": ['import "left-pad-9000";', /Cannot find module 'left-pad-9000'/],
    "empty.ts": ["export const x = 1;", /default export must be definePlugin/],
    "exits.js": ['console.error("giving up"); process.exit(3);', /exited with code 3.*giving up/s],
    "name.ts": [tools('"a.b": tool({ run() {} })'), /tool "a\.b": a name is/],
    "effect.ts": [tools('a: tool({ effect: "write", run() {} })'), /"effect" must be one of/],
    "undo.ts": [tools("a: tool({ run() {}, undo() {} })"), /"undo" is for .* reversible/],
    "anchor.ts": [
      tools('a: tool({ effect: "reversible", run() {} })'),
      /needs "anchor" and "undo"/,
    ],
  };
  const files = Object.keys(broken);
  const app = project(
    {
      model: scripted("Fine."),
      plugins: { ...plugins, ...Object.fromEntries(files.map((file) => [file, file])) },
    },
    Object.fromEntries(files.map((file) => [file, broken[file][0]])),
  );
  const { code, stderr } = await app.logos("up", "--detach");
  const rows = await app.json("ps");
  for (const file of files) {
    const failure = expect.stringMatching(broken[file][1]);
    expect(rows.find(({ id }) => id === file)).toMatchObject({
      state: "failed",
      pid: null,
      failure,
    });
    expect(stderr).toContain(`warning: "${file}" has failed`);
  }
  expect([code, app.read("loads")]).toEqual([0, "x"]);
  expect(await app.json("call", "double", '{"n": 2}')).toBe(4);
  expect((await app.logos("run", "Hello")).stdout).toBe("Fine.\n");
  expectFailure(
    await app.logos("call", "query"),
    1,
    /error: There is no tool named "query".*no database/,
  );
});

describe("on a running system", () => {
  let app;
  let logos;
  beforeAll(async () => {
    app = new Project({ model: scripted("Fine."), plugins });
    logos = await app.start();
  });
  afterAll(() => app.remove());

  test.for([
    ["double", { n: "2" }, "invalid_arguments", /double: n: .*expected number, received string/],
    ["plain", { n: 1.5 }, "invalid_arguments", /plain: n: .*Expected "integer"/],
    ["plain", {}, "invalid_arguments", /required property "n"/],
    ["echo", [1], "invalid_arguments", /expected an object/],
    ["echo", { at: new Set() }, "not_json", /The input of echo is not JSON/],
    ["throws", {}, "tool_failed", /throws failed: the printer is on fire \(no water\)/],
    ["throws", { value: { status: 7 } }, "tool_failed", /\{"status":7\}/],
    ["give", { kind: "circular" }, "not_json", /circular reference at self/],
    ["give", { kind: "nan" }, "not_json", /NaN at 0/],
    ["give", { kind: "map" }, "not_json", /Map/],
    ["give", { kind: "function" }, "not_json", /a function at f/],
    ["give", { kind: "binary" }, "not_json", /base64/],
    ["sneak", {}, "tool_failed", /only a tool with effect: "state"/],
    ["spoil", {}, "not_json", /ctx\.state.*Nothing was changed/],
    ["logos:ps", {}, "unknown_tool", /no tool named "logos:ps"/],
  ])("%s with %j fails as %s, and harms nothing", async ([name, args, code, message]) => {
    const error = await logos.call(name, args).catch((thrown) => thrown);
    expect(error).toMatchObject({ code, message: expect.stringMatching(message) });
    expect(await logos.call("count")).toBe(0);
  });

  test("a schema's defaults are applied, and a tool that returns nothing gives null", async () => {
    expect([await logos.call("double", { n: 4 }), await logos.call("nothing")]).toEqual([8, null]);
  });

  test.for(["resume", "cancel", "log", "verify"])(
    "%s of an unknown session makes none",
    async (name) => {
      expectFailure(await app.logos(name, "nobody"), 1, /no session "nobody".*logos sessions/);
      expect(await app.json("sessions")).toEqual([]);
    },
  );

  test.for(["../x", "a/b", "", ".", "a b", "x".repeat(65)])("%j is no session id", async (id) => {
    expectFailure(await app.logos("run", "Hello", "--session", id), 2, /not a valid session id/);
    expectFailure(await app.logos("log", id), 2, /not a valid session id/);
    expect(() => logos.session(id)).toThrow(/not a valid session id/);
    expect(readdirSync(app.home).filter((name) => /^(x|sessions)/.test(name))).toEqual([]);
  });

  test.for([
    [["call", "echo", "{n: 1}"], /arguments are not JSON/],
    [["run", " "], /prompt is empty/],
    [["run", "two", "prompts"], /too many arguments/],
    [["runn"], /unknown command 'runn'.*Did you mean run/s],
    [["import", "gone.jsonl"], /gone\.jsonl: there is no such file/],
    [["init"], /logos\.json already exists\. Nothing was written/],
  ])("%j is bad usage", async ([args, message]) => {
    expectFailure(await app.logos(...args), 2, message);
  });
});
