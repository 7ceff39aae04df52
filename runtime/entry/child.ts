// The entry point of every Node process that the supervisor starts.
import { guardLease } from "../../supervision/cluster/fence.ts";
import { Home } from "../../supervision/local/home.ts";
import {
  type SupervisorCommand,
  stoppedExitCode,
  type TaskMessage,
} from "../../supervision/os/control-protocol.ts";
import { stopGraceMs } from "../../supervision/os/process-group.ts";
import { signal } from "../../supervision/os/process-id.ts";
import type { WorkerSpec } from "../specs/child.ts";
import { ControlChannel } from "./control-channel.ts";
import { type RunningTask, startTask, warmUp } from "./task.ts";

/** An ended task is remembered for this long, in case its word was lost with the line. */
const rememberMs = 60_000;

const home = new Home(process.env.LOGOS_HOME ?? "");
const running = new Map<string, Promise<RunningTask>>();
/** For each task, its last word, and before that the last in which it was ready. */
const lastWords = new Map<string, TaskMessage[]>();
let exiting = false;

const tether = new ControlChannel(home, Number(process.env.LOGOS_ORPHAN_MS), {
  said: () => [...lastWords.values()].flat(),
  tasks: () => [...new Set([...running.keys(), ...lastWords.keys()])],
  obey,
  abandoned: leave,
});

function isReady(word: TaskMessage): boolean {
  return word.type === "report" && word.report.ready;
}

function say(word: TaskMessage): void {
  const ready = isReady(word) ? [] : (lastWords.get(word.task) ?? []).filter(isReady);
  lastWords.set(word.task, [...ready, word]);
  tether.send(word);
}

function obey(order: SupervisorCommand): void {
  if (order.type === "ping") tether.send({ type: "pong" });
  else if (order.type === "warmUp") void warmUp(() => running.size > 0);
  else if (order.type === "leave") leave();
  else if (order.type === "run") void run(order);
  else if ("task" in order) void running.get(order.task)?.then((task) => task[order.type]());
}

async function run({
  task,
  title,
  brief,
  env,
}: Extract<SupervisorCommand, { type: "run" }>): Promise<void> {
  if (exiting || running.has(task) || lastWords.has(task)) return;
  process.title = `logos ${title}`;
  Object.assign(process.env, env);
  const started = startTask(
    brief as WorkerSpec,
    () => tether.routerAddress(),
    (report) => say({ type: "report", task, report }),
  );
  running.set(task, started);
  const code = await (await started).ended;
  running.delete(task);
  say({ type: "ended", task, code, last: running.size === 0 });
  setTimeout(() => lastWords.delete(task), rememberMs);
  if (running.size === 0) await exit(code);
}

function drainAll(): void {
  if (running.size === 0) void exit(stoppedExitCode);
  for (const task of running.values()) void task.then(({ drain }) => drain());
}

function leave(): void {
  setTimeout(() => process.exit(stoppedExitCode), stopGraceMs);
  drainAll();
}

/** Once the supervisor has had the last word, whatever timers and sockets are still open. */
async function exit(code: number): Promise<void> {
  exiting = true;
  await tether.close();
  process.exit(code);
}

if (process.env.LOGOS_MACHINE) guardLease(home);
process.on("SIGTERM", drainAll);
// With no supervisor, nobody else will clear the group.
process.on("exit", () => tether.supervised || signal(-process.pid, "SIGKILL"));
// A full disk is no reason to stop.
for (const output of [process.stdout, process.stderr]) output.on("error", () => {});
