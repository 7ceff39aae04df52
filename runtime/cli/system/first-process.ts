// Lets `logos up` and `logos serve` be a container's first process. Linux gives every orphan to PID 1, and
// Node reaps only the children that it started, so each kill would leave zombies for good. As PID 1 the
// command therefore runs again under a shell, which reaps whatever it is given and passes on a stop.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { printErr } from "../output.ts";

const shell = "/bin/sh";
/** A signal ends `wait` early, so the script waits again until the command itself has ended. */
const script = `trap 'signalled=1; kill -TERM $!' TERM INT HUP
"$@" &
while :; do signalled=; wait $!; code=$?; [ "$signalled" ] || exit $code; done`;

const prctlByArch: Record<string, number> = { x64: 157, arm64: 167, riscv64: 167 };
const setChildSubreaper = 36;

/** Returns at once unless this is PID 1. Then it never returns, unless nothing here can reap. */
export async function reapIfFirstProcess(): Promise<void> {
  if (process.pid !== 1 || process.platform !== "linux") return;
  // Every process is killed when this one ends, so `--down` first stops them all in order.
  const command = [process.execPath, ...process.execArgv, ...process.argv.slice(1), "--down"];
  const args = [shell, "-c", script, "logos-init", ...command];
  if (existsSync(shell)) {
    // Node has `execve` from 22.15, with which the shell itself becomes PID 1.
    const { execve } = process as { execve?(file: string, args: string[], env: object): never };
    execve?.(shell, args, process.env);
    await runAsSubreaper(args);
  }
  const advice = "Run the container with --init, or use an image with a shell and Node 22.15.";
  printErr(`warning: As PID 1, Logos cannot reap ended processes here. ${advice}`);
}

/** Has the orphans of `args` go to it instead of to PID 1. Perl makes the system call that Node lacks. */
async function runAsSubreaper(args: string[]): Promise<void> {
  const prctl = prctlByArch[process.arch];
  const mark = `syscall(${prctl}, ${setChildSubreaper}, 1, 0, 0, 0) == 0 or exit 1;`;
  if (!prctl || spawnSync("perl", ["-e", mark]).status !== 0) return;
  // In a group of its own, the shell hears a terminal's Ctrl-C only once, from this process.
  const child = spawn("perl", ["-e", `${mark} exec @ARGV`, ...args], {
    stdio: "inherit",
    detached: true,
  });
  for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"])
    process.on(signal, () => child.kill("SIGTERM"));
  const [code] = await once(child, "exit");
  process.exit(code ?? 1);
}
