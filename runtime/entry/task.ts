// Runs one task in a child's process, for `child.ts`. A task is a statechart: the router's, the
// leader's or a node's. Each change in its state becomes a status report to the supervisor.
import { createRequire } from "node:module";
import { type AnyMachineSnapshot, createActor, type StateValue, type Subscribable } from "xstate";
import type { RouterInput } from "../../actors/router/machine.ts";
import type { LocateRouter } from "../../protocol/bus/router-bus.ts";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import { fence } from "../../supervision/cluster/fence.ts";
import { Home } from "../../supervision/local/home.ts";
import { type StatusReport, stoppedExitCode } from "../../supervision/os/control-protocol.ts";
import { identify } from "../../supervision/os/process-id.ts";
import { programFile } from "../programs.ts";
import type { TaskSpec } from "../specs/task-spec.ts";

/** A statechart that is running in this process. */
export interface RunningTask {
  drain(): void;
  takeOver(): void;
  /** Resolves to the exit code that the task would have as a process. */
  ended: Promise<number>;
}

type OnReport = (report: StatusReport) => void;
type StoppableActor = { send(event: { type: "stop" }): void; start(): void };

export function startTask(
  spec: TaskSpec,
  locate: LocateRouter,
  onReport: OnReport,
): Promise<RunningTask> {
  if (spec.kind === "leader") return runLeader(spec, locate, onReport);
  return spec.kind === "router" ? runRouter(spec, onReport) : runNode(spec, locate, onReport);
}

/** Loads the code that a task may need, most likely first, until this spare is given a task. */
export async function warmUp(hasTask: () => boolean): Promise<void> {
  const loaders = [
    () => import("../../actors/node/lifecycle.ts"),
    () => import("../../protocol/bus/router-bus.ts"),
    () => import("./load-service.ts"),
    () => process.env.LOGOS_MACHINE && import("../../protocol/nats/jetstream-log.ts"),
    () => import("../../actors/worker/service.ts"),
    () => import("../../actors/router/machine.ts"),
    () => import("./load-plugin.ts"),
    () => import("../../actors/plugin/service.ts"),
    () => import("./load-module.ts"),
    async () => (await import("./warm-up.ts")).warmUpRecovery().catch(() => {}),
  ];
  for (const load of loaders) if (!hasTask()) await load();
}

async function runRouter(
  input: Extract<TaskSpec, { kind: "router" }>,
  onReport: OnReport,
): Promise<RunningTask> {
  const { routerMachine } = await import("../../actors/router/machine.ts");
  const isAlive = (pid: number): boolean => identify(pid) !== undefined;
  const createCore = await clusterCoreFor(input, isAlive);
  const actor = createActor(routerMachine, {
    input: { ...input, isAlive, createCore },
  });
  const chart = startActor(actor, onReport, ({ context }) => ({ url: context.listener?.url }));
  return { ...chart, takeOver() {} };
}

async function clusterCoreFor(
  { cluster, home, generation, life: leaseId = "" }: Extract<TaskSpec, { kind: "router" }>,
  isAlive: RouterInput["isAlive"],
): Promise<RouterInput["createCore"]> {
  if (!cluster) return undefined;
  const { ClusterRouter } = await import("../../actors/router/cluster-router.ts");
  const { Nats } = await import("../../protocol/nats/nats.ts");
  const nats = await Nats.connect(cluster, {
    waitForever: true,
    currentSettings: () => new Home(home).cluster(),
  });
  const fail = (error: unknown): never => {
    console.error(messageOf(error));
    // The cluster is giving this machine's work to other machines.
    if (hasCode(error, "fenced")) fence(new Home(home));
    process.exit(1);
  };
  void nats.connection.closed().then(fail);
  return (onChange) => new ClusterRouter({ nats, leaseId, generation, isAlive, fail }, onChange);
}

async function runLeader(
  spec: Extract<TaskSpec, { kind: "leader" }>,
  locate: LocateRouter,
  onReport: OnReport,
): Promise<RunningTask> {
  const program: typeof import("./leader.ts") = createRequire(import.meta.url)(
    programFile("leader"),
  );
  return { ...startActor(program.leaderActor(spec, locate), onReport, () => ({})), takeOver() {} };
}

async function runNode(
  spec: Exclude<TaskSpec, { kind: "router" | "leader" }>,
  locate: LocateRouter,
  onReport: OnReport,
): Promise<RunningTask> {
  const { nodeMachine } = await import("../../actors/node/lifecycle.ts");
  const { RouterBus } = await import("../../protocol/bus/router-bus.ts");
  const { loadService } = await import("./load-service.ts");
  const bus = new RouterBus(locate);
  const actor = createActor(nodeMachine, {
    input: { bus, standby: spec.held, load: () => loadService(spec, bus) },
  });
  const { drain, ended } = startActor(actor, onReport, ({ context: { service, open } }) => {
    const { provides, needs } = service?.registration ?? open?.offer ?? {};
    return { provides, needs, stream: service?.registration.stream, warnings: service?.warnings };
  });
  const takeOver = (): void => {
    if (actor.getSnapshot().status === "active") actor.send({ type: "takeOver" });
  };
  return { drain, takeOver, ended: ended.finally(() => bus.close()) };
}

/** Starts a statechart, and reports each change in its state. */
function startActor<Snapshot extends AnyMachineSnapshot>(
  actor: Subscribable<Snapshot> & StoppableActor,
  onReport: OnReport,
  details: (snapshot: Snapshot) => Partial<StatusReport>,
): Omit<RunningTask, "takeOver"> {
  let last = "";
  let stopRequested = false;
  let done = false;
  const ended = new Promise<number>((resolve) =>
    actor.subscribe((snapshot) => {
      const { failure, waitingFor, worked, revision } = snapshot.context;
      const status = { state: leafOf(snapshot.value), waitingFor, failure, worked };
      if (JSON.stringify([status, revision]) === last) return;
      last = JSON.stringify([status, revision]);
      onReport({ ...status, ready: snapshot.hasTag("ready"), ...details(snapshot) });
      done = snapshot.status === "done";
      if (done) resolve(failure ? 1 : stopRequested ? stoppedExitCode : 0);
    }),
  );
  actor.start();
  const drain = (): void => {
    const first = !stopRequested && !done;
    stopRequested = true;
    if (first) actor.send({ type: "stop" });
  };
  return { drain, ended };
}

/** Returns the innermost state of a statechart that has no parallel states. */
function leafOf(value: StateValue | undefined): string {
  return typeof value === "object" ? leafOf(Object.values(value)[0]) : (value ?? "");
}
