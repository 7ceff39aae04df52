// The entry point of every process that the supervisor starts.
import { createActor } from "xstate";
import { RouterBus } from "../../protocol/router-bus.ts";
import { Home } from "../../supervision/home.ts";
import { signalGroup, stopGraceMs } from "../../supervision/process-id.ts";
import type { Brief } from "../plan.ts";
import { briefing, exit, leafOf, onParentGone, report } from "./parent.ts";

/** The shell's code for a process ended by TERM. Only an exit with 0 means "my work is done". */
const stoppedOnRequest = 143;

interface Running {
  stop(): void;
  /** Resolves to whether it failed. */
  ended: Promise<boolean>;
}

async function runRouter(input: Extract<Brief, { kind: "router" }>): Promise<Running> {
  const { routerMachine } = await import("../../actors/router/machine.ts");
  const actor = createActor(routerMachine, { input });
  const ended = new Promise<boolean>((resolve) =>
    actor.subscribe((snapshot) => {
      const { failure, listener } = snapshot.context;
      const state = leafOf(snapshot.value);
      report({ state, ready: snapshot.hasTag("ready"), failure, url: listener?.url });
      if (snapshot.status === "done") resolve(failure !== undefined);
    }),
  );
  actor.start();
  return { stop: () => actor.send({ type: "stop" }), ended };
}

async function runNode(brief: Exclude<Brief, { kind: "router" }>): Promise<Running> {
  const { nodeMachine } = await import("../../actors/lifecycle.ts");
  const { loadService } = await import("./load-service.ts");
  const home = new Home(brief.home);
  // An orphan must not join the next supervisor's router, where its successor will be.
  const bus = new RouterBus(() => (process.connected ? home.address() : undefined));
  const actor = createActor(nodeMachine, { input: { bus, load: () => loadService(brief, bus) } });
  const ended = new Promise<boolean>((resolve) => {
    let last = "";
    actor.subscribe((snapshot) => {
      const { failure, waitingFor, service } = snapshot.context;
      const status = { state: leafOf(snapshot.value), waitingFor, failure };
      if (JSON.stringify(status) === last) return;
      last = JSON.stringify(status);
      const { provides, stream } = service?.registration ?? {};
      report({ ...status, ready: snapshot.hasTag("ready"), provides, stream });
      if (snapshot.status === "done") void bus.close().then(() => resolve(failure !== undefined));
    });
  });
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
