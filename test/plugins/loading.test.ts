import { symlinkSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { sourcesOf } from "../../runtime/specs/sources.ts";
import { Project, project } from "../support/project.ts";

const tsconfig = (compilerOptions) => JSON.stringify({ compilerOptions });
const counter = "export let n = 0; export function bump() { n += 1; }";
const single = "export const one = {};";

/** Each case is a folder. `main` exports `seen`, and `{ link }` makes a symlink. */
const cases = {
  "bindings are live in every kind of file, and through re-exports": {
    "main.ts": `import * as all from "./barrel"; import * as pkg from "pkg";
      import { n, bump } from "./c.mjs";
      const read = () => [all.n, all.js.n, all.renamed, n, pkg.n];
      const before = read();
      for (const each of [all.bump, all.js.bump, bump, pkg.bump]) each();
      export const seen = [before, read()];`,
    "barrel.ts": `export * from "./a.mjs"; export * as js from "./b.js";
      export { n as renamed } from "./a.mts";`,
    "a.mts": counter,
    "b.js": counter,
    "c.mjs": counter,
    "node_modules/pkg/package.json": '{ "type": "module", "exports": { "import": "./index.js" } }',
    "node_modules/pkg/index.js": counter,
    expected: [Array(5).fill(0), Array(5).fill(1)],
  },
  "a cycle sees hoisted functions at once, and other exports later": {
    "main.ts": `import { early, late } from "./b.ts"; import { viaNode } from "./c.mjs";
      export function hoisted() { return 1; }
      export const value = 2;
      export const seen = [early, late(), viaNode()];`,
    "b.ts": `import { hoisted, value } from "./main.ts";
      export const early = hoisted(); export const late = () => value;`,
    "c.mjs": 'import { value } from "./main.ts"; export const viaNode = () => value;',
    expected: [1, 2, 2],
  },
  "a file has one instance, however it is reached": {
    "main.ts": `import { one } from "./real/inner/a.js"; import * as folder from "./folder/a";
      import * as file from "./file.ts"; import * as hash from "#a"; import * as alias from "@/a";
      import * as base from "real/one"; import * as esm from "./b.mjs"; import cjs from "./c.cjs";
      export const seen = [folder, file, hash, alias, base, esm, cjs].map((each) => each.one === one);`,
    "real/inner/a.ts": 'export { one } from "../one";',
    "real/one.ts": single,
    folder: { link: "real/inner" },
    "file.ts": { link: "real/inner/a.ts" },
    "b.mjs": 'export { one } from "@/a";',
    "c.cjs": 'exports.one = require("./real/one.ts").one;',
    "package.json": '{ "imports": { "#a": "./real/inner/a.js" } }',
    "tsconfig.json": '// A comment.\n{ "extends": "./config/base", }',
    "config/base.json": tsconfig({ baseUrl: "..", paths: { "@/*": ["none/*", "real/inner/*"] } }),
    expected: Array(7).fill(true),
  },
  "imports wait for a top-level await, and a file that throws runs once": {
    "main.ts": `const slow = () => import("./slow.ts").then(({ value }) => value);
      const runs = (globalThis.runs = []);
      for (const name of ["a.ts", "a.ts", "b.mjs"]) await import("./" + name).catch(() => {});
      export const seen = [await Promise.all([slow(), slow()]), runs];`,
    "slow.ts": "await new Promise(setImmediate); export const value = 1;",
    "a.ts": 'runs.push("a"); throw new Error("a");',
    "b.mjs": 'runs.push("b"); throw new Error("b");',
    expected: [
      [1, 1],
      ["a", "b"],
    ],
  },
  "import.meta, require and JSON work side by side": {
    "main.ts": `import { basename } from "node:path";
      import data from "./data.json" with { type: "json" };
      import nothing from "./null.ts"; import legacy from "./legacy.cts";
      const { url, dirname } = import.meta;
      const names = [url, import.meta.filename, import.meta.resolve("./null.js")].map((each) => basename(each));
      export const seen = [names, dirname === __dirname, data, nothing, legacy, require("./map.cjs").get(1)];`,
    "data.json": '{ "default": 1 }',
    "null.ts": "export default null;",
    "legacy.cts": "export = 3 as number;",
    "map.cjs": "module.exports = new Map([[1, 4]]);",
    expected: [["main.ts", "main.ts", "null.ts"], true, { default: 1 }, null, 3, 4],
  },
  "the subpaths of provided packages share the main module's instance": {
    "main.ts": `import * as xstate from "xstate"; import { assign } from "xstate/actions";
      import { and } from "xstate/guards"; import { fromPromise } from "xstate/actors";
      import { getShortestPaths } from "xstate/graph"; import { z } from "zod";
      import * as v4 from "zod/v4"; import * as mini from "zod/mini"; import * as v3 from "zod/v3";
      import { LogosError } from "logos-harness"; import { drill } from "logos-harness/testing";
      import { later } from "./later.mjs";
      export const seen = [
        assign === xstate.assign, and === xstate.and, fromPromise === xstate.fromPromise,
        getShortestPaths(xstate.createMachine({})).length === 1, (await later()).assign === assign,
        v4.ZodError === z.ZodError, mini.core.$ZodError === z.core.$ZodError,
        v3.boolean().parse(true), await drill({}).catch((error) => error instanceof LogosError),
      ];`,
    "later.mjs": 'export const later = () => import("xstate/actions");',
    expected: Array(9).fill(true),
  },
  "the tsconfig chooses standard decorators, the form of fields, and what JSX calls": {
    "main.ts": `export { seen } from "./view.js";`,
    "view.tsx": `import { h } from "./h";
      const twice = (method, { kind }) => () => kind + method() * 2;
      class Base { constructor() { this.kept = 1; } }
      class Thing extends Base { kept: number; }
      class Counter { @twice count() { return 2; } }
      export const seen = [new Thing().kept, new Counter().count(), <b>bold</b>];`,
    "h.ts": "export const h = (tag, _, text) => tag + text;",
    "tsconfig.json": tsconfig({ target: "es2020", jsx: "react", jsxFactory: "h" }),
    expected: [1, "method4", "bbold"],
  },
  "decorators are the legacy kind with no tsconfig, and lines keep their numbers": {
    "main.ts": `import { names } from "./decorated.ts";
      interface Gone { a: 1 }
      enum Kind { A = 5 }
      export const seen = [names, Kind.A, /main.ts:(\\d+)/.exec(new Error().stack)[1]];`,
    "decorated.ts": `export const names = []; const note = (_, key) => void names.push(key);
      class Thing { @note field!: string; @note method() {} }`,
    expected: [["field", "method"], 5, "4"],
  },
};

function writeAll(app, folder, files) {
  for (const [name, text] of Object.entries(files)) {
    if (typeof text === "string") app.write(`${folder}/${name}`, text);
    else symlinkSync(app.path(`${folder}/${text.link}`), app.path(`${folder}/${name}`));
  }
}

describe("in a plugin's process", () => {
  const app = new Project({
    plugins: { loader: "loader.ts" },
  });
  let logos;
  afterAll(() => app.remove());
  beforeAll(async () => {
    const run = 'async ({ folder }) => (await import("./" + folder + "/main.ts")).seen';
    app.write("loader.ts", `export default { tools: { load: { effect: "read", run: ${run} } } };`);
    logos = await app.start();
  });

  for (const [folder, [title, { expected, ...files }]] of Object.entries(cases).entries()) {
    test(title, async () => {
      writeAll(app, folder, files);
      expect(await logos.call("load", { folder })).toEqual(expected);
    });
  }

  test("a symlinked plugin imports from beside its target, and then from beside the link", async () => {
    writeAll(app, "linked", {
      "shared/tool.ts": `import { a } from "./a.ts"; import { b } from "./b.ts";
        export default { tools: { linked: { run: () => [a, b] } } };`,
      "shared/a.ts": 'export const a = "target";',
      "a.ts": 'export const a = "link";',
      "b.ts": 'export const b = "link";',
      "tool.ts": { link: "shared/tool.ts" },
    });
    expect((await app.logos("mount", "linked", "linked/tool.ts")).code).toBe(0);
    expect(await logos.call("linked")).toEqual(["target", "link"]);
  });

  test("an error names the imported file's line, and a tsconfig that could not be read", async () => {
    writeAll(app, "bad", {
      "throws.ts": 'import "./inner.ts";',
      "inner.ts": '\n\nthrow new Error("boom");',
      "alias.ts": 'import "@/x";',
      "tsconfig.json": '{ "extends": "./gone.json" }',
    });
    const mount = async (file) => (await app.logos("mount", "bad", `bad/${file}`)).stderr;
    expect(await mount("throws.ts")).toMatch(/throws\.ts:1: boom \(at .*inner\.ts:3\)/);
    expect(await mount("alias.ts")).toMatch(
      /Cannot find module '@\/x'.*tsconfig.json could not be/,
    );
  });
});

test("a plugin's sources are found through symlinks, aliases and package imports", () => {
  const app = project();
  writeAll(app, ".", {
    "shared/tool.ts": `const glob = "src/*"; import "./beside.js"; import "@/a"; import "#b";
      import "zod"; /* import "./commented.ts"; */`,
    "shared/beside.ts": "",
    "tool.ts": { link: "shared/tool.ts" },
    "src/a.ts": "",
    "other/a.ts": "",
    "b.mts": "",
    "package.json": '{ "imports": { "#b": "./b.mts" } }',
    "tsconfig.json": tsconfig({ paths: { "@/*": ["./src/*"] } }),
  });
  const sources = () => sourcesOf({ path: "tool.ts" }, app.folder);
  const { files, digest } = sources();
  const expected = ["tool.ts", "shared/beside.ts", "src/a.ts", "b.mts", "tsconfig.json"];
  expect(files).toEqual(expected.map((name) => app.path(name)));
  app.write("tsconfig.json", tsconfig({ paths: { "@/*": ["./other/*"] } }));
  expect(sources().digest).not.toBe(digest);
  app.write("b.mts", 'import "@/unwritten";');
  expect(sources().files).toContain(app.path("other/unwritten.ts"));
});
