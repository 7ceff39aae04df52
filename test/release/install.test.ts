import { execFile } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { createRequire, isBuiltin } from "node:module";
import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { parse } from "jsonc-parser";
import { afterAll, beforeAll, expect, test } from "vitest";
import { checkConfig } from "../../runtime/config/schema.ts";
import { long } from "../support/long.ts";
import { GuideReader } from "../support/manual.ts";
import { fixture, kill, Project, project, root } from "../support/project.ts";

const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
const scratch = new Project();
const tarball = scratch.path(`${manifest.name}-${manifest.version}.tgz`);

// The variables that `npm test` sets would point npm back at this checkout.
const inherited = Object.entries(process.env).filter(
  ([name]) => !/^npm_(package|lifecycle|command$|config_(local_|global_)?prefix)/.test(name),
);
const env = {
  ...Object.fromEntries(inherited),
  PATH: process.env.PATH.replaceAll(`${root}node_modules/.bin`, ""),
  npm_config_prefer_offline: "true",
  npm_config_audit: "false",
  npm_config_better_sqlite3_local_prebuilds: scratch.folder,
};

async function run(cwd, command, ...args) {
  const { stdout } = await promisify(execFile)(command, args, { cwd, env }).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
  return stdout;
}

/**
 * Puts the checkout's SQLite module where the installer looks before it downloads or compiles one.
 */
async function offerSqlite() {
  const file = createRequire(import.meta.url).resolve("better-sqlite3/package.json");
  const { version } = JSON.parse(readFileSync(file, "utf8"));
  const { platform, arch, versions } = process;
  const name = `better-sqlite3-v${version}-node-v${versions.modules}-${platform}-${arch}.tar.gz`;
  await run(dirname(file), "tar", "czf", scratch.path(name), "build/Release/better_sqlite3.node");
}

beforeAll(async () => {
  await offerSqlite();
  await run(root, "npm", "pack", "--ignore-scripts", "--pack-destination", scratch.folder);
});
afterAll(() => scratch.remove());

async function installed(source, type) {
  const app = project(undefined, { "package.json": JSON.stringify({ private: true, type }) });
  await run(app.folder, "npm", "install", source);
  return app;
}

async function expectPage(address) {
  const page = await fetch(address);
  expect(page.status).toBe(200);
  const [, script] = /<script[^>]* src="([^"]+)"/.exec(await page.text());
  const { status, headers } = await fetch(new URL(script.replaceAll("&amp;", "&"), address));
  expect([status, headers.get("content-type")]).toEqual([200, expect.stringMatching(/script/)]);
}

/**
 * Compiles the project with only the package's own types, and emits declarations as a library
 * would.
 */
async function expectTypes(app) {
  app.write("uses.ts", readFileSync(fixture("installed.ts")));
  const flags = "--ignoreConfig --strict --module nodenext --declaration --outDir built";
  const tsc = join(root, "node_modules/.bin/tsc");
  await run(app.folder, tsc, ...flags.split(" "), "uses.ts", "notes.ts", "script.ts");
  expect(app.read("built/notes.d.ts") + app.read("built/uses.d.ts")).not.toContain("/dist/");
  expect(await run(app.folder, "node", "built/uses.js")).toBe("unknown_tool function\n");
}

function expectOnlyNeededDependencies(app) {
  const dist = app.path("node_modules/logos-harness/dist");
  const loaded = readdirSync(dist, { recursive: true })
    .filter((file) => /\.(c?js|bundle)$/.test(file) && !file.includes("inspector/page"))
    .flatMap((file) => [
      ...readFileSync(join(dist, file), "utf8").matchAll(
        /(?:^(?:import|export) .* from |\bimport\(|require\(|meta\.url\)\()"((?:@[\w-]+\/)?[\w:-]+)[\w/.-]*"/gm,
      ),
    ])
    .map(([, name]) => name);
  // ws and msgpackr use these if they are there.
  const optional = ["bufferutil", "utf-8-validate", "msgpackr-extract"];
  const packages = loaded.filter((name) => !isBuiltin(name) && !optional.includes(name));
  expect([...new Set(packages)].sort()).toEqual(Object.keys(manifest.dependencies).sort());
}

test("from the tarball, in a CommonJS project, the README works as written", async () => {
  const app = await installed(tarball, "commonjs");
  expectOnlyNeededDependencies(app);
  const readme = new GuideReader("README.md", app, { bin: app.path("node_modules/.bin"), env });
  expect(readme.block("npm start")).toMatch(/^npm start .*\nnpm test .*\n$/);

  const note = app.path("workspace/notes/1.txt");
  const there = [];
  await readme.run("logos init", { after: () => there.push(existsSync(note)) });
  expect(there).toEqual([false, true, false]);

  readme.save("books.ts");
  await readme.run("logos mount books", {
    after: (line, printed) =>
      line.startsWith("logos ps") && kill(Number(/^books\D+(\d+)/m.exec(printed)[1])),
  });
  await readme.run("logos inspect", { after: (_, printed) => expectPage(printed.trim()) });

  for (const line of readme.block('"anthropic"').trim().split("\n"))
    expect(checkConfig({ model: parse(line) }, app).model.baseUrl).toMatch(/\/v1(beta)?$/);

  // Link the server into the project, so that npx fetches nothing.
  const server = "node_modules/@modelcontextprotocol/server-filesystem";
  symlinkSync(join(root, server), app.path(server));
  symlinkSync(
    app.path(`${server}/dist/index.js`),
    app.path("node_modules/.bin/mcp-server-filesystem"),
  );
  const [, listing] = await readme.run("logos mount disk");
  expect(listing).toContain("books.ts");

  // These two commands run only in the long suite. The short one tests them in test/drills/.
  const printed = await readme.run("logos check", { only: () => long });
  if (long) expect(printed.join("")).toMatch(/passed +add.*Passed: \d+ faults/s);

  readme.save("main.mjs");
  expect(await readme.shell("node main.mjs")).toBe(
    "6\nKept as note 1: Remember to call the bank\n",
  );

  readme.save("agent.ts");
  readme.configure({ agent: "./agent.ts" });
  const [, answer] = await readme.run("logos send lease");
  expect(answer).toBe("Kept as note 2: Remember to renew the lease\n");

  await expectTypes(app);
  app.write(
    "old.js",
    'module.exports = require("logos-harness").definePlugin({ tools: { hi: { run: () => 7 } } });',
  );
  await readme.shell("logos mount old old.js");
  expect(await readme.shell("logos call hi")).toBe("7\n");
});

test.runIf(long)(
  "from a git URL it builds itself, and the demo, a project and the types work",
  async () => {
    // Put the files as they are now in a new repository, whether or not they are committed.
    const repository = scratch.path("logos.git");
    const git = (...args) =>
      run(root, "git", "--git-dir", repository, "--work-tree", root, ...args);
    await run(root, "git", "init", "--quiet", "--bare", repository);
    await git("add", "--all");
    await git(
      "-c",
      "user.name=test",
      "-c",
      "user.email=test@example.invalid",
      "commit",
      "-qm",
      ".",
    );

    const app = await installed(`git+${pathToFileURL(repository)}`, "module");
    const logos = (...args) => run(app.folder, "npx", "--no", "logos", ...args);
    expect(await logos("demo")).toContain("ok      515 was owed, and 515 was paid");
    expect(await logos("init")).toContain("\n  npx logos run ");
    expect(await logos("run", "Tea")).toBe("Kept as note 1: Tea\n");
    await expectTypes(app);

    // Remove the module, as an install that skips scripts would. Then spoil it, as a change of Node
    // would.
    const native = "node_modules/better-sqlite3/build/Release/better_sqlite3.node";
    const advice = /native module is not built for Node [\d.]+\. Run `npm rebuild better-sqlite3`/;
    rmSync(app.path(native));
    await expect(logos("run", "Tea")).rejects.toThrow(advice);
    app.write(native, "for another version");
    await expect(logos("verify")).rejects.toThrow(advice);
  },
  400_000,
);

test.runIf(long)("installed globally, it runs a project that has nothing installed", async () => {
  const prefix = scratch.path("all users");
  mkdirSync(prefix);
  await run(scratch.folder, "npm", "install", "--global", "--prefix", prefix, tarball);
  const app = project();
  const logos = (...args) => run(app.folder, join(prefix, "bin/logos"), ...args);
  expect(await logos("demo")).toContain("ok      515 was owed, and 515 was paid");
  expect(await logos("init")).toContain("\n  logos run ");
  expect(await logos("run", "Tea")).toBe("Kept as note 1: Tea\n");

  // The web example depends on the installed copy, and npm runs that copy's `prepare` to link it.
  await logos("init", "web", "--example", "web");
  await run(app.path("web"), "npm", "install");
  await run(app.path("web"), "node", "-e", 'import("logos-harness/server")');
});
