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
import type { WorkerSpec } from "../specs/child.ts";

/** One statechart in this process. */
export interface RunningTask {
  drain(): void;
  takeOver(): void;
  /** Resolves to what would be its exit code. */
  ended: Promise<number>;
}

type Tell = (report: StatusReport) => void;
type Chart = { send(event: { type: "stop" }): void; start(): void };

export function startTask(
  brief: WorkerSpec,
  locate: LocateRouter,
  tell: Tell,
): Promise<RunningTask> {
  if (brief.kind === "leader") return runLeader(brief, locate, tell);
  return brief.kind === "router" ? runRouter(brief, tell) : runNode(brief, locate, tell);
}

/** Loads what any task may need, most likely first, until this process is given one. */
export async function warmUp(taken: () => boolean): Promise<void> {
  const parts = [
    () => import("../../actors/node/lifecycle.ts"),
    () => import("../../protocol/bus/router-bus.ts"),
    () => import("./load-service.ts"),
    () => process.env.LOGOS_MACHINE && import("../../protocol/nats/jetstream-log.ts"),
    () => import("../../actors/harness/service.ts"),
    () => import("../../actors/router/machine.ts"),
    () => import("./load-plugin.ts"),
    () => import("../../actors/plugin/service.ts"),
    () => import("./load-module.ts"),
    async () => (await import("./warm-up.ts")).warmUpRecovery().catch(() => {}),
  ];
  for (const load of parts) if (!taken()) await load();
}

async function runRouter(
  input: Extract<WorkerSpec, { kind: "router" }>,
  tell: Tell,
): Promise<RunningTask> {
  const { routerMachine } = await import("../../actors/router/machine.ts");
  const lives = (pid: number): boolean => identify(pid) !== undefined;
  const gateway = await gatewayFor(input, lives);
  const actor = createActor(routerMachine, {
    input: { ...input, isAlive: lives, createCore: gateway },
  });
  const chart = run(actor, tell, ({ context }) => ({ url: context.listener?.url }));
  return { ...chart, takeOver() {} };
}

async function gatewayFor(
  { cluster, home, generation, life = "" }: Extract<WorkerSpec, { kind: "router" }>,
  lives: RouterInput["isAlive"],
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
    // Its work is being given to others.
    if (hasCode(error, "fenced")) fence(new Home(home));
    process.exit(1);
  };
  void nats.connection.closed().then(fail);
  return (onChange) =>
    new ClusterRouter({ nats, leaseId: life, generation, isAlive: lives, fail }, onChange);
}

async function runLeader(
  brief: Extract<WorkerSpec, { kind: "leader" }>,
  locate: LocateRouter,
  tell: Tell,
): Promise<RunningTask> {
  const program: typeof import("./leader.ts") = createRequire(import.meta.url)(
    programFile("leader"),
  );
  return { ...run(program.leaderActor(brief, locate), tell, () => ({})), takeOver() {} };
}

async function runNode(
  brief: Exclude<WorkerSpec, { kind: "router" | "leader" }>,
  locate: LocateRouter,
  tell: Tell,
): Promise<RunningTask> {
  const { nodeMachine } = await import("../../actors/node/lifecycle.ts");
  const { RouterBus } = await import("../../protocol/bus/router-bus.ts");
  const { loadService } = await import("./load-service.ts");
  const bus = new RouterBus(locate);
  const actor = createActor(nodeMachine, {
    input: { bus, held: brief.held, load: () => loadService(brief, bus) },
  });
  const { drain, ended } = run(actor, tell, ({ context: { service, open } }) => {
    const { provides, needs } = service?.registration ?? open?.offer ?? {};
    return { provides, needs, stream: service?.registration.stream, warnings: service?.warnings };
  });
  const takeOver = (): void => {
    if (actor.getSnapshot().status === "active") actor.send({ type: "takeOver" });
  };
  return { drain, takeOver, ended: ended.finally(() => bus.close()) };
}

/** Starts a chart, and reports each change in its state. */
function run<Snapshot extends AnyMachineSnapshot>(
  actor: Subscribable<Snapshot> & Chart,
  tell: Tell,
  details: (snapshot: Snapshot) => Partial<StatusReport>,
): Omit<RunningTask, "takeOver"> {
  let last = "";
  let asked = false;
  let done = false;
  const ended = new Promise<number>((resolve) =>
    actor.subscribe((snapshot) => {
      const { failure, waitingFor, worked, revision } = snapshot.context;
      const status = { state: leafOf(snapshot.value), waitingFor, failure, worked };
      if (JSON.stringify([status, revision]) === last) return;
      last = JSON.stringify([status, revision]);
      tell({ ...status, ready: snapshot.hasTag("ready"), ...details(snapshot) });
      done = snapshot.status === "done";
      if (done) resolve(failure ? 1 : asked ? stoppedExitCode : 0);
    }),
  );
  actor.start();
  const drain = (): void => {
    const first = !asked && !done;
    asked = true;
    if (first) actor.send({ type: "stop" });
  };
  return { drain, ended };
}

/** The innermost state of a chart that has no parallel ones. */
function leafOf(value: StateValue | undefined): string {
  return typeof value === "object" ? leafOf(Object.values(value)[0]) : (value ?? "");
}
