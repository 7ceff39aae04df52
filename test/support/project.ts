// The harness of most tests. A `Project` is a user's folder, in which a test runs the built command or
// starts a system through the API, kills processes, and reads what they recorded.

import { fork, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished } from "vitest";
import { RouterBus } from "../../protocol/bus/router-bus.ts";
import { Client } from "../../runtime/client/client.ts";
import { openTranscript } from "../../runtime/client/storage.ts";
import { connect, start } from "../../runtime/index.ts";
import { verifyAll } from "../../store/admin/verify.ts";
import { Home } from "../../supervision/local/home.ts";
import { isScript, pretranspile, transpileCache } from "./transpile-cache.ts";

export const root = fileURLToPath(new URL("../..", import.meta.url));
export const cli = join(root, "dist/programs/logos.cjs");
export const fixture = (name) => join(root, "test/fixtures", name);

/** The config of a system that keeps a spare process, as a user's does by default. */
export const withSpare = { supervision: { spares: 1 } };

/** A user's folder, outside the checkout. Call `project` for one that is removed when its test ends. */
export class Project {
  folder = realpathSync(mkdtempSync(join(tmpdir(), "logos test-")));
  home = join(this.folder, ".logos");
  #handles = [];
  #commands = [];
  #usesFixtures;
  #sharesCache = false;

  constructor(config?, files = {}) {
    const scripts = Object.keys(files).flatMap((name) => (isScript(name) ? [files[name]] : []));
    this.#usesFixtures = [JSON.stringify(config), ...scripts].join().includes(fixture(""));
    // A spare costs a tenth of a short test's CPU time, so only tests that ask for one have one.
    // Most tests that kill a supervisor look at the system without one, so none is revived unasked.
    const supervision = { spares: 0, revive: false, ...config?.supervision };
    if (config) this.write("logos.json", JSON.stringify({ ...config, supervision }));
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
    if (this.#sharesCache && !name.includes("/")) pretranspile(this.path(name));
  }

  /** Starts the `logos` command. `done` resolves to its exit code and its output. */
  spawn(args, { env = {}, input = "" } = {}) {
    if (this.#usesFixtures && /^(run|call|up|mcp|mount|send)$/.test(args[0])) this.#shareCache();
    const child = spawn(process.execPath, [cli, ...args], {
      cwd: this.folder,
      env: { ...process.env, ...env },
    });
    this.#commands.push(child);
    // With an `input` of null, the test writes to stdin itself.
    if (input !== null) child.stdin.end(input);
    const output = { stdout: "", stderr: "" };
    for (const pipe of ["stdout", "stderr"]) {
      child[pipe].setEncoding("utf8").on("data", (text) => {
        output[pipe] += text;
      });
    }
    const done = once(child, "close").then(([code]) => ({ code, ...output }));
    const waitForOutput = async (pipe, text) => {
      while (!output[pipe].includes(text)) await once(child[pipe], "data");
      return output[pipe];
    };
    return { child, done, waitForOutput };
  }

  /** Runs the `logos` command to its end. */
  logos(...args) {
    return this.spawn(args).done;
  }

  /** Runs a command that must succeed, and returns what it prints with `--json`. */
  async json(...args) {
    const { code, stdout, stderr } = await this.logos(...args, "--json");
    expect(code, stderr).toBe(0);
    return JSON.parse(stdout);
  }

  /** Links a new home to the shared cache, and adds the scripts at the top of the folder to it. */
  #shareCache() {
    if (existsSync(this.home)) return;
    this.#sharesCache = true;
    new Home(this.home).create();
    symlinkSync(transpileCache, join(this.home, "cache"));
    for (const name of readdirSync(this.folder)) pretranspile(this.path(name));
  }

  /** Starts a system through the API. The handle starts another supervisor if this one is killed. */
  async start() {
    this.#shareCache();
    const handle = await start(this.path("logos.json"));
    this.#handles.push(handle);
    return handle;
  }

  /** Returns the rows of `logos ps`. Asking the supervisor directly saves starting the command. */
  async processes() {
    let client;
    try {
      client = await Client.open({ home: new Home(this.home), hold: "none" });
      return await client.processes();
    } catch {
      // With no supervisor to ask, the command lists the orphans.
      return await this.json("ps");
    } finally {
      await client?.close();
    }
  }

  async row(id) {
    return (await this.processes()).find((row) => row.id === id);
  }

  /** Reads a process's pid from `system.json`, which works with no supervisor or router. */
  pidOf(id) {
    const { supervisor, children } = JSON.parse(this.read(".logos/system.json"));
    if (id === "supervisor") return supervisor.pid;
    return children.find(({ tasks }) => tasks.some((task) => task.id === id))?.pid;
  }

  /** Asks the workers which of them has a session's harness, which works with no supervisor. */
  async harnessPid(session) {
    const home = new Home(this.home);
    const bus = new RouterBus(() => home.address());
    try {
      await bus.register({ id: `test:${randomUUID()}`, role: "harness", epoch: 0, provides: [] });
      for (const { id, pid } of bus.table.nodes().filter(({ id }) => id.startsWith("worker:"))) {
        const answer = await bus
          .call(id, { id: "test:1", name: "logos:watch", args: {} })
          .catch(() => ({}));
        if (answer.result?.harnesses.some((each) => each.session === session)) return pid;
      }
    } finally {
      await bus.close();
    }
  }

  async killHarness(session) {
    await kill(await this.harnessPid(session));
  }

  async waitForHarnessExit(session) {
    await expect.poll(() => this.harnessPid(session)).toBeUndefined();
  }

  async kill(id) {
    const { pid } = await this.row(id);
    await kill(pid);
    return pid;
  }

  /** Kills every process of the system at once, as a power cut would. */
  async killAll() {
    const { supervisor, children } = JSON.parse(this.read(".logos/system.json"));
    const pids = [supervisor, ...children].map(({ pid }) => pid).filter(isRunning);
    for (const signal of ["SIGSTOP", "SIGKILL"]) for (const pid of pids) process.kill(pid, signal);
    await waitForExit(...pids);
  }

  /** Runs `logos up --detach` and joins that system. Nothing restarts its supervisor if it is killed. */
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

  /** Reads a stream's entries from its mirror, without any of Logos's code. */
  entries(name, type?, kind = "session") {
    const lines = readFileSync(this.mirrorFile(name, kind), "utf8").split("\n").slice(0, -1);
    return lines
      .map((line) => JSON.parse(line))
      .filter((entry) => entry.type === (type ?? entry.type));
  }

  /** Replays every stream and checks its invariants, as `logos verify` does. */
  async expectVerified() {
    const transcript = openTranscript({ home: this.home, cluster: new Home(this.home).cluster() });
    const verdicts = await verifyAll(transcript).finally(() => transcript.close());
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
export const callingModel = { provider: "scripted", script: fixture("obedient.ts") };

/** Returns a prompt for `callingModel`. Each round is a call, `[name, args]`, or a list of them. */
export function callsPrompt(...rounds) {
  return JSON.stringify(rounds.map((round) => (Array.isArray(round[0]) ? round : [round])));
}

/** Runs a turn in which `callingModel` makes these calls, and returns what the model was shown. */
export async function makeCalls(session, ...rounds) {
  return JSON.parse((await session.prompt(callsPrompt(...rounds))).text);
}

/** Returns the text of a plugin's file. Its tools can `visit` the test's world. */
export function pluginText(body) {
  return `import fs from "node:fs";
    import { visit } from ${JSON.stringify(fixture("visit.ts"))};
    export default { ${body} };`;
}

export function calling(name, args = {}) {
  return { calls: [{ name, args }] };
}

/** Starts one of Logos's own nodes with no supervisor. The process sends its reports as messages. */
export function startLoneNode(spec) {
  const child = fork(fixture("task.mjs"), [JSON.stringify(spec)], { execArgv: [] });
  onTestFinished(() => child.kill("SIGKILL"));
  return child;
}

export function isRunning(pid) {
  try {
    process.kill(pid, 0);
    // An orphan stays a zombie in a container whose first process reaps nothing.
    return process.platform !== "linux" || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

export async function waitForExit(...pids) {
  await expect.poll(() => pids.filter(isRunning)).toEqual([]);
}

export async function kill(pid) {
  process.kill(pid, "SIGKILL");
  await waitForExit(pid);
}

/** Resolves to the error of a call that must fail. */
export const failure = (call) => call.then(expect.unreachable, (error) => error);

/** Checks that a command failed with this exit code and message, and printed no stack trace. */
export function expectFailure({ code, stderr }, exitCode, message) {
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/^\s+at /m);
  expect(code).toBe(exitCode);
}
