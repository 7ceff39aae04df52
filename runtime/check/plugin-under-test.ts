// The check's handle on the process that runs the plugin. `PluginUnderTest.ask` calls a method of
// the `PluginDriver` in that process, and starts a new process if the last one has died.
import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { untilAborted } from "../../protocol/async/cancel-token.ts";
import { unwrap } from "../../protocol/calls/outcomes.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { describeExit } from "../../supervision/children/restart-policy.ts";
import { clearGroup } from "../../supervision/os/process-group.ts";
import { onWindows } from "../../supervision/os/process-id.ts";
import { programFile } from "../programs.ts";
import type { DriverArgs, PluginDriver } from "./driver.ts";

const checkProgram = programFile("plugin-check");
const answerMs = 30_000;
const keptOutputChars = 4000;

/** The plugin's process exited, or was killed, before it answered. */
export class ProcessDied extends Error {}

interface ProcessOptions {
  env: Record<string, string>;
  signal: AbortSignal;
}

export class PluginUnderTest {
  readonly #driverArgs: DriverArgs;
  readonly #options: ProcessOptions;
  #current: Incarnation | undefined;
  /** The next process, started early because most of a check's time is Node starting. */
  #spare: Incarnation | undefined;

  constructor(driverArgs: DriverArgs, options: ProcessOptions) {
    this.#driverArgs = driverArgs;
    this.#options = options;
  }

  get alive(): boolean {
    return this.#current !== undefined;
  }

  async ask<Method extends keyof PluginDriver>(
    method: Method,
    ...args: Parameters<PluginDriver[Method]>
  ): Promise<Awaited<ReturnType<PluginDriver[Method]>>> {
    const { signal } = this.#options;
    signal.throwIfAborted();
    if (!this.#current)
      [this.#current, this.#spare] = [this.#spare ?? this.#start(), this.#start()];
    const { child, ended } = this.#current;
    let timer: NodeJS.Timeout | undefined;
    const answer = new Promise<Outcome | string>((resolve) => {
      child.once("message", resolve).send([method, ...args], () => {});
      timer = setTimeout(resolve, answerMs, `it did not answer within ${answerMs / 1000} s`);
      void ended.then(resolve);
    });
    const outcome = await untilAborted(answer, signal).finally(() => clearTimeout(timer));
    if (typeof outcome !== "string")
      return unwrap(outcome) as Awaited<ReturnType<PluginDriver[Method]>>;
    await this.kill();
    throw new ProcessDied(outcome);
  }

  /** Kills the process and everything that it started. The next `ask` goes to a new process. */
  async kill(): Promise<void> {
    const current = this.#current;
    this.#current = undefined;
    if (!current?.child.pid) return;
    // Windows has no process groups, and the pid of an ended process may have been reused.
    if (!onWindows()) await clearGroup(current.child.pid, 0);
    else if (current.child.kill("SIGKILL")) await current.ended;
  }

  async close(): Promise<void> {
    await this.kill();
    this.#current = this.#spare;
    await this.kill();
  }

  #start(): Incarnation {
    const { env } = this.#options;
    const child = fork(checkProgram, [JSON.stringify(this.#driverArgs)], {
      cwd: this.#driverArgs.home,
      env,
      execArgv: [],
      detached: true,
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    let output = "";
    child.stderr?.setEncoding("utf8").on("data", (text: string) => {
      output = (output + text).slice(-keptOutputChars);
    });
    const ended = once(child, "exit").then(
      ([code, signal]) =>
        `its process ${describeExit({ code, signal })}. ${/^\w*Error\b.*/m.exec(output)?.[0] ?? ""}`.trim(),
      String,
    );
    return { child, ended };
  }
}

type Incarnation = { child: ChildProcess; ended: Promise<string> };
