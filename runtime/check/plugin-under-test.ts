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

const rigEntry = programFile("rig");
const answerMs = 30_000;
const keptOutputChars = 4000;

/** The plugin's process ended, or was ended, before it answered. */
export class ProcessDied extends Error {}

interface Surroundings {
  env: Record<string, string>;
  signal: AbortSignal;
}

/** The process that the plugin runs in, through all of its deaths. */
export class PluginUnderTest {
  readonly #site: DriverArgs;
  readonly #surroundings: Surroundings;
  #life: Life | undefined;
  /** Started ahead, since a check spends most of its time waiting for Node to start. */
  #spare: Life | undefined;

  constructor(site: DriverArgs, surroundings: Surroundings) {
    this.#site = site;
    this.#surroundings = surroundings;
  }

  get alive(): boolean {
    return this.#life !== undefined;
  }

  async ask<Method extends keyof PluginDriver>(
    method: Method,
    ...args: Parameters<PluginDriver[Method]>
  ): Promise<Awaited<ReturnType<PluginDriver[Method]>>> {
    const { signal } = this.#surroundings;
    signal.throwIfAborted();
    if (!this.#life) [this.#life, this.#spare] = [this.#spare ?? this.#start(), this.#start()];
    const { child, ended } = this.#life;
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

  /** With whatever it has started. The next question goes to a new process. */
  async kill(): Promise<void> {
    const life = this.#life;
    this.#life = undefined;
    if (!life?.child.pid) return;
    // There the pid of one that has ended may be another's by now.
    if (!onWindows()) await clearGroup(life.child.pid, 0);
    else if (life.child.kill("SIGKILL")) await life.ended;
  }

  async close(): Promise<void> {
    await this.kill();
    this.#life = this.#spare;
    await this.kill();
  }

  #start(): Life {
    const { env } = this.#surroundings;
    const child = fork(rigEntry, [JSON.stringify(this.#site)], {
      cwd: this.#site.home,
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

type Life = { child: ChildProcess; ended: Promise<string> };
