// Keeps the revivers of a detached system. A reviver is a shell that waits on a pipe from the supervisor, and
// becomes the next supervisor when that pipe closes. The supervisor's entry point has one `Revivers`.
//
// The children cannot do this job. They are kept from the supervisor's secrets, and a cluster's machine
// that is cut off has none.
import { type ChildProcess, spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { messageOf } from "../../protocol/errors.ts";
import { systemNodes } from "../../protocol/names.ts";
import { attempt } from "../os/attempt.ts";
import type { Command } from "../os/os-process.ts";
import { identify, isAlive, onWindows, signal } from "../os/process-id.ts";
import { statsOf } from "../os/process-stats.ts";
import { Logs } from "../status/logs.ts";
import type { Home } from "./home.ts";

/** With two, one is left when the supervisor dies together with any other process. */
const reviverCount = 2;
const retryMs = 1000;
const shell = "/bin/sh";

export class Revivers {
  readonly #home: Home;
  #wanted: { command: Command; hungMs: number } | undefined;
  #running = new Set<ChildProcess>();
  #retry: NodeJS.Timeout | undefined;

  constructor(home: Home) {
    this.#home = home;
  }

  get areKept(): boolean {
    return this.#wanted !== undefined;
  }

  /** `command` must itself wait for the end of its stdin, for where there is no shell to do so. */
  keep(command: Command, hungMs: number): void {
    const earlier = this.#running;
    this.#wanted = { command, hungMs };
    this.#running = new Set();
    this.#refill();
    for (const child of earlier) child.kill("SIGKILL");
  }

  dismiss(): void {
    if (!this.#wanted) return;
    this.#wanted = undefined;
    for (const child of this.#running) child.kill("SIGKILL");
    this.#running.clear();
    attempt(() => this.#home.writeRevivers(undefined));
  }

  #refill(): void {
    clearTimeout(this.#retry);
    if (!this.#wanted) return;
    const { command, hungMs } = this.#wanted;
    for (let n = this.#running.size; n < reviverCount; n += 1) this.#start(command);
    const processes = [...this.#running].flatMap(({ pid = 0 }) => identify(pid) ?? []);
    // The revivers work without this record, so a full disk must not stop the supervisor here.
    attempt(() => this.#home.writeRevivers({ processes, hungMs }));
  }

  #start({ command, args, cwd, env }: Command): void {
    const [program, words] =
      !onWindows() && existsSync(shell)
        ? [shell, ["-c", 'read -r line; exec "$@"', "logos-reviver", command, ...args]]
        : [command, args];
    const retry = (why: string): void => {
      new Logs(this.#home.path).note(systemNodes.supervisor, `A reviver cannot start: ${why}.`);
      clearTimeout(this.#retry);
      this.#retry = setTimeout(() => this.#refill(), retryMs);
    };
    try {
      const options = { cwd, env, detached: true, windowsHide: true };
      const child = spawn(program, words, { ...options, stdio: ["pipe", "ignore", "ignore"] });
      this.#running.add(child);
      child.on("error", ({ message }) => this.#running.delete(child) && retry(message));
      child.once("exit", (code) => {
        if (!this.#running.delete(child)) return;
        if (code === null) this.#refill();
        else retry(`it exited with code ${code}`);
      });
    } catch (error) {
      retry(messageOf(error));
    }
  }
}

/**
 * Kills a supervisor that is frozen, if a reviver is there to replace it. A child calls this with how long it
 * has seen the supervisor frozen. Returns whether the supervisor is frozen and could be replaced.
 */
export function killFrozenSupervisor(home: Home, frozenMs: number): boolean {
  const revivers = attempt(() => home.revivers());
  const supervisor = revivers && attempt(() => home.liveRecord())?.supervisor;
  if (!supervisor || !statsOf(supervisor.pid)?.frozen || !revivers.processes.some(isAlive))
    return false;
  if (frozenMs >= revivers.hungMs && signal(supervisor.pid, "SIGKILL"))
    new Logs(home.path).logKill(systemNodes.supervisor, "was frozen");
  return true;
}
