// The entry point of every Node process that the supervisor starts. The process connects its
// control channel, runs the task that the supervisor sends, and reports the task's status. It exits
// when the task ends.
import { guardLease } from "../../supervision/cluster/fence.ts";
import { Home } from "../../supervision/local/home.ts";
import { killFrozenSupervisor } from "../../supervision/local/revivers.ts";
import {
  type SupervisorCommand,
  stoppedExitCode,
  type TaskMessage,
} from "../../supervision/os/control-protocol.ts";
import { stopGraceMs } from "../../supervision/os/process-group.ts";
import { signal } from "../../supervision/os/process-id.ts";
import type { TaskSpec } from "../specs/task-spec.ts";
import { ControlChannel } from "./control-channel.ts";
import { type RunningTask, startTask, warmUp } from "./task.ts";

const home = new Home(process.env.LOGOS_HOME ?? "");
let running: { name: string; task: Promise<RunningTask> } | undefined;
/** The task's last message, preceded by its last ready report. A new connection is sent them again. */
let lastMessages: TaskMessage[] = [];
let exiting = false;

const channel = new ControlChannel(home, Number(process.env.LOGOS_ORPHAN_MS), {
  messages: () => lastMessages,
  tasks: () => (running ? [running.name] : []),
  handleCommand,
  onAbandoned: leave,
});

/** A supervisor pings at least every 2 s, so this timer rings only once it has stopped doing so. */
const silenceMs = 2500;
let frozenMs = 0;
const silence = setInterval(() => {
  frozenMs = killFrozenSupervisor(home, frozenMs) ? frozenMs + silenceMs : 0;
}, silenceMs).unref();

function isReady(message: TaskMessage): boolean {
  return message.type === "report" && message.report.ready;
}

function send(message: TaskMessage): void {
  const ready = isReady(message) ? [] : lastMessages.filter(isReady);
  lastMessages = [...ready, message];
  channel.send(message);
}

function answerPing(): void {
  frozenMs = 0;
  silence.refresh();
  channel.send({ type: "pong" });
}

function handleCommand(command: SupervisorCommand): void {
  if (command.type === "ping") answerPing();
  else if (command.type === "warmUp") void warmUp(() => running !== undefined);
  else if (command.type === "leave") leave();
  else if (command.type === "run") void run(command);
  else if ("task" in command) void running?.task.then((task) => task[command.type]());
}

async function run({
  task: name,
  title,
  brief,
  env,
}: Extract<SupervisorCommand, { type: "run" }>): Promise<void> {
  if (exiting || running) return;
  process.title = `logos ${title}`;
  Object.assign(process.env, env);
  const task = startTask(
    brief as TaskSpec,
    () => channel.routerAddress(),
    (report) => send({ type: "report", task: name, report }),
  );
  running = { name, task };
  const code = await (await task).ended;
  send({ type: "ended", task: name, code, last: true });
  await exit(code);
}

function drain(): void {
  if (running) void running.task.then((task) => task.drain());
  else void exit(stoppedExitCode);
}

function leave(): void {
  setTimeout(() => process.exit(stoppedExitCode), stopGraceMs);
  drain();
}

/** Exits once the supervisor has the last message, even if timers or sockets are still open. */
async function exit(code: number): Promise<void> {
  exiting = true;
  await channel.close();
  process.exit(code);
}

if (process.env.LOGOS_MACHINE) guardLease(home);
process.on("SIGTERM", drain);
// With no supervisor, nobody else will kill the rest of the process group.
process.on("exit", () => channel.supervised || signal(-process.pid, "SIGKILL"));
// A failed write of output, as on a full disk, must not stop the process.
for (const output of [process.stdout, process.stderr]) output.on("error", () => {});
