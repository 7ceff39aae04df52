import { fork, spawn } from "node:child_process";
import { once } from "node:events";
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished } from "vitest";
import { connect, start } from "../../runtime/index.ts";
import { Home } from "../../supervision/local/home.ts";

export const root = fileURLToPath(new URL("../..", import.meta.url));
export const cli = join(root, "dist/programs/logos.cjs");
export const fixture = (name) => join(root, "test/fixtures", name);

/** A user's folder, outside the checkout, driven through the built command and API. */
export class Project {
  folder = mkdtempSync(join(tmpdir(), "logos test-"));
  home = join(this.folder, ".logos");
  #handles = [];
  #commands = [];
  #usesFixtures;

  constructor(config?, files = {}) {
    this.#usesFixtures = JSON.stringify(config ?? {}).includes(fixture(""));
    if (config) this.write("logos.json", JSON.stringify(config));
    for (const [name, text] of Object.entries(files)) this.write(name, text);
  }

  path(name) {
    return join(this.folder, name);
  }

  read(name) {
    return readFileSync(this.path(name), "utf8");
  }

  write(name, text) {
    mkdirSync(dirname(this.path(name)), { recursive: true });
    writeFileSync(this.path(name), text);
  }

  spawn(args, { env = {}, input = "" } = {}) {
    if (this.#usesFixtures && /^(run|call|up|mcp|mount|send)$/.test(args[0])) this.#shareCache();
    const child = spawn(process.execPath, [cli, ...args], {
      cwd: this.folder,
      env: { ...process.env, ...env },
    });
    this.#commands.push(child);
    child.stdin.end(input);
    const output = { stdout: "", stderr: "" };
    for (const pipe of ["stdout", "stderr"]) {
      child[pipe].setEncoding("utf8").on("data", (text) => {
        output[pipe] += text;
      });
    }
    const done = once(child, "close").then(([code]) => ({ code, ...output }));
    const says = async (pipe, text) => {
      while (!output[pipe].includes(text)) await once(child[pipe], "data");
      return output[pipe];
    };
    return { child, done, says };
  }

  logos(...args) {
    return this.spawn(args).done;
  }

  async json(...args) {
    const { code, stdout, stderr } = await this.logos(...args, "--json");
    expect(code, stderr).toBe(0);
    return JSON.parse(stdout);
  }

  /** Spares each test the compiling of the same fixtures. */
  #shareCache() {
    if (existsSync(this.home)) return;
    const cache = join(root, "node_modules/.cache/fixtures");
    mkdirSync(cache, { recursive: true });
    new Home(this.home).create();
    symlinkSync(cache, join(this.home, "cache"));
  }

  async start() {
    this.#shareCache();
    const handle = await start(this.path("logos.json"));
    this.#handles.push(handle);
    return handle;
  }

  async row(id) {
    return (await this.json("ps")).find((row) => row.id === id);
  }

  /** As the home's record has it, which asks nothing of the supervisor. */
  pidOf(id) {
    const { supervisor, children } = JSON.parse(this.read(".logos/system.json"));
    if (id === "supervisor") return supervisor.pid;
    return children.find(({ tasks }) => tasks.some((task) => task.id === id))?.pid;
  }

  async kill(id) {
    const { pid } = await this.row(id);
    await kill(pid);
    return pid;
  }

  /** Every process of the system at once, as a power cut would. */
  async killAll() {
    const { supervisor, children } = JSON.parse(this.read(".logos/system.json"));
    const pids = [supervisor, ...children].map(({ pid }) => pid).filter(alive);
    for (const signal of ["SIGSTOP", "SIGKILL"]) for (const pid of pids) process.kill(pid, signal);
    await gone(...pids);
  }

  /** Joins a system that nothing will bring back if it is killed. */
  async connect() {
    this.#shareCache();
    expect((await this.logos("up", "--detach")).code).toBe(0);
    const handle = await connect({ home: this.home });
    this.#handles.push(handle);
    return handle;
  }

  mirrorFile(name, kind = "session") {
    return join(this.home, kind === "assembly" ? kind : `${kind}s`, `${name}.jsonl`);
  }

  /** Read from the mirror, without any of Logos's code. */
  entries(name, type?, kind = "session") {
    const lines = readFileSync(this.mirrorFile(name, kind), "utf8").split("\n").slice(0, -1);
    return lines
      .map((line) => JSON.parse(line))
      .filter((entry) => entry.type === (type ?? entry.type));
  }

  async expectVerified() {
    const verdicts = await this.json("verify");
    expect(verdicts.length).toBeGreaterThan(0);
    expect(verdicts.filter(({ ok }) => !ok)).toEqual([]);
  }

  async remove() {
    for (const child of this.#commands) child.kill("SIGKILL");
    await Promise.all(this.#handles.map((handle) => handle.close()));
    if (existsSync(join(this.home, "system.json"))) await this.logos("down", "--home", this.home);
    rmSync(this.folder, { recursive: true, force: true });
  }
}

export function project(config?, files = {}) {
  const made = new Project(config, files);
  onTestFinished(() => made.remove());
  return made;
}

export function scripted(...script) {
  return { provider: "scripted", script };
}

/** A model that makes the calls which its prompt lists, and ends by reporting what it was shown. */
export const obedient = { provider: "scripted", script: fixture("obedient.ts") };

/** A prompt for that model. Each round is a call, `[name, args]`, or a list of them. */
export function orders(...rounds) {
  return JSON.stringify(rounds.map((round) => (Array.isArray(round[0]) ? round : [round])));
}

export async function obey(session, ...rounds) {
  return JSON.parse((await session.prompt(orders(...rounds))).text);
}

/** The text of a plugin's file. Its tools can `visit` the test's world. */
export function pluginText(body) {
  return `import fs from "node:fs";
    import { visit } from ${JSON.stringify(fixture("visit.ts"))};
    export default { ${body} };`;
}

export function calling(name, args = {}) {
  return { calls: [{ name, args }] };
}

/** One of Logos's own nodes, with no supervisor. Its reports are the process's messages. */
export function loneNode(brief) {
  const child = fork(fixture("task.mjs"), [JSON.stringify(brief)], { execArgv: [] });
  onTestFinished(() => child.kill("SIGKILL"));
  return child;
}

export function alive(pid) {
  try {
    process.kill(pid, 0);
    // An orphan stays a zombie in a container whose first process reaps nothing.
    return process.platform !== "linux" || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

export async function gone(...pids) {
  await expect.poll(() => pids.filter(alive)).toEqual([]);
}

export async function kill(pid) {
  process.kill(pid, "SIGKILL");
  await gone(pid);
}

/** The error of a call that must fail. */
export const failure = (call) => call.then(expect.unreachable, (error) => error);

/** A failed command: its exit code, its message, and no stack trace. */
export function expectFailure({ code, stderr }, exitCode, message) {
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/^\s+at /m);
  expect(code).toBe(exitCode);
}
