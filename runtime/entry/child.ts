// The entry point of every Node process that the supervisor starts. The process connects its
// control channel, runs each task that the supervisor sends, and reports the tasks' status. It
// exits when its last task ends.
import { guardLease } from "../../supervision/cluster/fence.ts";
import { Home } from "../../supervision/local/home.ts";
import {
  type SupervisorCommand,
  stoppedExitCode,
  type TaskMessage,
} from "../../supervision/os/control-protocol.ts";
import { stopGraceMs } from "../../supervision/os/process-group.ts";
import { signal } from "../../supervision/os/process-id.ts";
import type { WorkerSpec } from "../specs/worker-spec.ts";
import { ControlChannel } from "./control-channel.ts";
import { type RunningTask, startTask, warmUp } from "./task.ts";

/** How long an ended task is remembered, in case its last message was lost with the channel. */
const rememberMs = 60_000;

const home = new Home(process.env.LOGOS_HOME ?? "");
const running = new Map<string, Promise<RunningTask>>();
/**
 * Each task's last message, preceded by its last ready report. A new connection is sent them again.
 */
const lastMessages = new Map<string, TaskMessage[]>();
let exiting = false;

const channel = new ControlChannel(home, Number(process.env.LOGOS_ORPHAN_MS), {
  messages: () => [...lastMessages.values()].flat(),
  tasks: () => [...new Set([...running.keys(), ...lastMessages.keys()])],
  handleCommand,
  onAbandoned: leave,
});

function isReady(message: TaskMessage): boolean {
  return message.type === "report" && message.report.ready;
}

function send(message: TaskMessage): void {
  const ready = isReady(message) ? [] : (lastMessages.get(message.task) ?? []).filter(isReady);
  lastMessages.set(message.task, [...ready, message]);
  channel.send(message);
}

function handleCommand(command: SupervisorCommand): void {
  if (command.type === "ping") channel.send({ type: "pong" });
  else if (command.type === "warmUp") void warmUp(() => running.size > 0);
  else if (command.type === "leave") leave();
  else if (command.type === "run") void run(command);
  else if ("task" in command) void running.get(command.task)?.then((task) => task[command.type]());
}

async function run({
  task,
  title,
  brief,
  env,
}: Extract<SupervisorCommand, { type: "run" }>): Promise<void> {
  if (exiting || running.has(task) || lastMessages.has(task)) return;
  process.title = `logos ${title}`;
  Object.assign(process.env, env);
  const started = startTask(
    brief as WorkerSpec,
    () => channel.routerAddress(),
    (report) => send({ type: "report", task, report }),
  );
  running.set(task, started);
  const code = await (await started).ended;
  running.delete(task);
  send({ type: "ended", task, code, last: running.size === 0 });
  setTimeout(() => lastMessages.delete(task), rememberMs);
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

/** Exits once the supervisor has the last message, even if timers or sockets are still open. */
async function exit(code: number): Promise<void> {
  exiting = true;
  await channel.close();
  process.exit(code);
}

if (process.env.LOGOS_MACHINE) guardLease(home);
process.on("SIGTERM", drainAll);
// With no supervisor, nobody else will kill the rest of the process group.
process.on("exit", () => channel.supervised || signal(-process.pid, "SIGKILL"));
// A failed write of output, as on a full disk, must not stop the process.
for (const output of [process.stdout, process.stderr]) output.on("error", () => {});
