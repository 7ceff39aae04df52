// The entry point of every process that the supervisor starts.
import { type AnyMachineSnapshot, createActor, type Subscribable } from "xstate";
import type { Report } from "../../supervision/child-process.ts";
import { Home } from "../../supervision/home.ts";
import { identify, signalGroup, stopGraceMs } from "../../supervision/process-id.ts";
import type { Brief } from "../child-plan.ts";
import { briefing, exit, leafOf, onParentGone, report } from "./parent.ts";

/** The shell's code for a process ended by TERM. Only an exit with 0 means "my work is done". */
const stoppedOnRequest = 143;

interface Running {
  stop(): void;
  /** Resolves to whether it failed. */
  ended: Promise<boolean>;
}

/** Reports each change in a chart's state, and resolves at its end to whether it failed. */
function watch<Snapshot extends AnyMachineSnapshot>(
  actor: Subscribable<Snapshot>,
  details: (snapshot: Snapshot) => Partial<Report>,
): Promise<boolean> {
  let last = "";
  return new Promise((resolve) =>
    actor.subscribe((snapshot) => {
      const { failure, waitingFor } = snapshot.context;
      const status = { state: leafOf(snapshot.value), waitingFor, failure };
      if (JSON.stringify(status) === last) return;
      last = JSON.stringify(status);
      report({ ...status, ready: snapshot.hasTag("ready"), ...details(snapshot) });
      if (snapshot.status === "done") resolve(failure !== undefined);
    }),
  );
}

async function runRouter(input: Extract<Brief, { kind: "router" }>): Promise<Running> {
  const { routerMachine } = await import("../../actors/router/machine.ts");
  const lives = (pid: number): boolean => identify(pid) !== undefined;
  const actor = createActor(routerMachine, { input: { ...input, lives } });
  const ended = watch(actor, ({ context }) => ({ url: context.listener?.url }));
  actor.start();
  return { stop: () => actor.send({ type: "stop" }), ended };
}

async function runNode(brief: Exclude<Brief, { kind: "router" }>): Promise<Running> {
  const { nodeMachine } = await import("../../actors/lifecycle.ts");
  const { RouterBus } = await import("../../protocol/router-bus.ts");
  const { loadService } = await import("./load-service.ts");
  const home = new Home(brief.home);
  // An orphan must not join the next supervisor's router, where its successor will be.
  const bus = new RouterBus(() => (process.connected ? home.address() : undefined));
  const actor = createActor(nodeMachine, {
    input: { bus, held: brief.held, load: () => loadService(brief, bus) },
  });
  if (brief.held) void briefing().then(() => actor.send({ type: "takeOver" }));
  const ended = watch(actor, ({ context: { service } }) => ({
    provides: service?.registration.provides,
    needs: service?.registration.needs,
    stream: service?.registration.stream,
  })).finally(() => bus.close());
  actor.start();
  return { stop: () => actor.send({ type: "stop" }), ended };
}

const brief = await briefing<Brief>();
const running = await (brief.kind === "router" ? runRouter(brief) : runNode(brief));

let asked = false;
function stop(): void {
  if (!asked) running.stop();
  asked = true;
}

process.on("SIGTERM", stop);
// With the supervisor gone, what is written has no reader, and nobody else will clear the group.
for (const pipe of [process.stdout, process.stderr]) pipe.on("error", () => {});
onParentGone(() => {
  const clearGroup = (): void => signalGroup(process.pid, "SIGKILL");
  process.once("exit", clearGroup);
  setTimeout(clearGroup, stopGraceMs);
  stop();
});

const failed = await running.ended;
await exit(failed ? 1 : asked ? stoppedOnRequest : 0);
