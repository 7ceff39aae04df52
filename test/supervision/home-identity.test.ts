// A home may be copied, moved, reached by another path, or visited by root.

import { execFile, execFileSync, spawnSync } from "node:child_process";
import { cpSync, readdirSync, renameSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { start } from "../../runtime/index.ts";
import { leaveNotice } from "../../store/home/notices.ts";
import { Home } from "../../supervision/local/home.ts";
import { deployment, machine } from "../support/cluster.ts";
import { has, peerIn } from "../support/languages.ts";
import { long } from "../support/long.ts";
import { hasNats } from "../support/nats.ts";
import { hasProgram } from "../support/programs.ts";
import {
  cli,
  expectFailure,
  isRunning,
  kill,
  project,
  root,
  scripted,
  waitForExit,
} from "../support/project.ts";

const counter = (tool) => `export default { state: { n: 0 },
  tools: { ${tool}: { effect: "state", run: (_, ctx) => ++ctx.state.n } } };`;

const counting = () =>
  project(
    { model: scripted("Hello."), plugins: { p: "p.mjs" } },
    { "p.mjs": counter("add"), "q.mjs": counter("more") },
  );

test("a copy of a running project is a project of its own", async () => {
  const [app, copy] = [counting(), project()];
  await app.logos("up", "--detach");
  expect(await app.json("call", "add")).toBe(1);
  cpSync(app.folder, copy.folder, { recursive: true });
  expect((await copy.logos("down")).stderr).toMatch(/not running/);
  expect([await copy.json("call", "add"), await copy.json("call", "add")]).toEqual([2, 3]);
  expect(await app.row("p")).toMatchObject({ state: "active", restarts: 0 });
  expect(await app.json("call", "add")).toBe(2);
});

test.for(["python", "go"].filter((language) => has[language]))(
  "a %s program in a copy of a running project does not join the original",
  async (language) => {
    const [app, copy] = [counting(), project()];
    await app.logos("up", "--detach");
    cpSync(app.folder, copy.folder, { recursive: true });
    const { command, args = [] } = peerIn(language, { env: {} });
    const PYTHONPATH = join(root, "protocol/clients/python");
    const env = { ...process.env, PYTHONPATH, PREFIX: "", LOGOS_HOME: copy.home };
    const joining = promisify(execFile)(command, args, { env });
    onTestFinished(() => void joining.child.kill());
    await expect(joining).rejects.toThrow(`Logos is not running on ${copy.home}`);
  },
);

test("a project is the same through a symlink, and what is mounted through it can move", async () => {
  const [app, other] = [counting(), project()];
  const link = other.path("link");
  symlinkSync(app.folder, link);
  await app.logos("up", "--detach");
  const called = await other.logos("call", "add", "--config", join(link, "logos.json"));
  expect(called).toMatchObject({ stdout: "1\n", stderr: "" });
  const logos = await start(join(link, "logos.json"));
  await logos.mount("q", join(link, "q.mjs")).finally(() => logos.close());
  expect(app.entries("main", "mount", "assembly").at(-1).source.path).toBe("q.mjs");
});

test.for(long ? ["running", "orphaned"] : ["running"])(
  "a project that is moved while %s goes on in its new place",
  async (how) => {
    const [app, moved] = [counting(), project()];
    await app.logos("up", "--detach");
    await app.logos("mount", "q", "q.mjs");
    expect(await app.json("call", "more")).toBe(1);
    const old = (await app.processes()).map(({ pid }) => pid);
    if (how === "orphaned") await kill(app.pidOf("supervisor"));
    renameSync(app.folder, moved.folder);
    expect((await moved.logos("up", "--detach")).stderr).toMatch(/^Logos is up/);
    await waitForExit(...old);
    expect(await moved.json("call", "more")).toBe(2);
    expect(isRunning(moved.pidOf("supervisor"))).toBe(true);
  },
);

const isRoot = process.geteuid?.() === 0;

const filesOfRoot = (home) =>
  readdirSync(home, { recursive: true }).filter((name) => statSync(join(home, name)).uid === 0);

test.skipIf(!isRoot)("root leaves no file of its own in another user's home", async () => {
  const app = counting();
  await app.json("run", "Hi", "--session", "s");
  leaveNotice(app.home, "For the owner.");
  execFileSync("chown", ["-R", "4321:4321", app.folder]);
  for (const command of [
    ["run", "Hi"],
    ["up", "--detach"],
    ["fork", "s"],
    ["import", app.mirrorFile("s"), "--as", "t"],
  ])
    expectFailure(await app.logos(...command), 2, /belongs to the user 4321.*sudo -u/);
  for (const command of [["verify"], ["log", "s"], ["sessions"], ["ps"], ["down"]])
    expect((await app.logos(...command)).code).toBe(0);
  await app.logos("rm", "s");
  expect(filesOfRoot(app.home)).toEqual([]);
  expect(app.read(".logos/notices")).toBe("For the owner.\n");
});

test.skipIf(!long || !isRoot || !hasNats)(
  "root leaves none in another user's machine either",
  async () => {
    const app = machine("a", await deployment(), { model: scripted("Hello.") });
    await app.json("run", "Hi", "--session", "s");
    execFileSync("chown", ["-R", "4321:4321", app.folder]);
    expect((await app.logos("fork", "s")).code).toBe(0);
    expect(() => new Home(app.home).writeCluster(new Home(app.home).cluster())).toThrow(
      /user 4321/,
    );
    expect(filesOfRoot(app.home)).toEqual([]);
  },
);

// NFS, CIFS and the shared folders of virtual machines do this. Here the process makes its files as
// another user, and only believes that it is root.
test.skipIf(!isRoot)("root may use a disk that gives all of root's files to another user", () => {
  const app = project();
  execFileSync("chown", ["4321", app.folder]);
  const program = `import { Home } from ${JSON.stringify(join(root, "dist/supervision/local/home.js"))};
    process.seteuid(4321);
    process.geteuid = () => 0;
    for (const _ of ["first start", "second start"]) new Home(process.argv[1]).create();`;
  execFileSync(process.execPath, ["--input-type=module", "-e", program, app.home]);
  expect(readdirSync(app.home)).toEqual([".gitignore"]);
});

const canMount = hasProgram("unshare") && spawnSync("unshare", ["--mount", "true"]).status === 0;

test.skipIf(!canMount)("a backup on a read-only disk can be read and verified", async () => {
  const app = counting();
  await app.json("run", "Hi", "--session", "s");
  const script = 'mount --bind -o ro "$0" "$0" && "$@" verify && "$@" log s';
  const args = ["--mount", "sh", "-c", script, app.home, process.execPath, cli];
  const { stdout } = await promisify(execFile)("unshare", args, { cwd: app.folder });
  expect(stdout).toMatch(/ok +session s.*Hello\./s);
});
