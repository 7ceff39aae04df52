import { assign, fromCallback, fromPromise, setup } from "xstate";
import type { Bus } from "../protocol/bus.ts";
import { type Failure, toFailure } from "../protocol/errors.ts";
import type { Transcript } from "../store/transcript.ts";
import { AssemblyRecord } from "./assembly-record.ts";
import { claimHome } from "./claim.ts";
import { FrontDesk } from "./front-desk.ts";
import type { Demand } from "./holds.ts";
import type { Home } from "./home.ts";
import { stopProviders } from "./order.ts";
import type { SystemPlan } from "./plan.ts";
import { System } from "./system.ts";

export interface SupervisorInput {
  home: Home;
  plan: SystemPlan;
  transcript: Transcript;
  /** The same, for records that need not wait for the disk. */
  unsynced: Transcript;
  connect(): Bus;
}

interface Claimed {
  system: System;
  desk: FrontDesk;
}

interface SupervisorContext extends SupervisorInput {
  claimed?: Claimed;
  failure?: Failure;
}

type SupervisorEvent =
  { type: "stop" | Demand } | { type: "launcherLeft" } | { type: "fail"; error: unknown };

/** Nothing announces that the home has been removed. */
const homeCheckMs = 500;

function claimed({ context }: { context: SupervisorContext }): Claimed {
  if (!context.claimed) throw new Error("The home has not been claimed.");
  return context.claimed;
}

/** Runs `look` now, at each change in the system, and each `everyMs`. What it throws stops the system. */
function watch(look: (claimed: Claimed) => void, everyMs?: number) {
  return fromCallback<SupervisorEvent, Claimed>(({ input, sendBack }) => {
    const attempt = (): void => {
      try {
        look(input);
      } catch (error) {
        sendBack({ type: "fail", error });
      }
    };
    attempt();
    const timer = everyMs && setInterval(attempt, everyMs);
    const stopListening = input.system.stage.changes.listen(attempt);
    return () => {
      clearInterval(timer);
      stopListening();
    };
  });
}

/** Starts a system's processes, keeps them alive, and stops them in order. */
export const supervisorMachine = setup({
  types: {
    input: {} as SupervisorInput,
    context: {} as SupervisorContext,
    events: {} as SupervisorEvent,
  },
  actors: {
    claim: fromPromise<Claimed, SupervisorInput & { tell(demand: Demand): void }>(
      async ({ input }) => {
        const claim = claimHome(input.home);
        const record = await AssemblyRecord.open(input.transcript);
        const system = new System({ ...input, claim, record, bus: input.connect() });
        return { system, desk: new FrontDesk(system) };
      },
    ),
    publish: watch(({ system }) => system.publish(), homeCheckMs),
    start: fromPromise<void, Claimed>(({ input }) => input.system.start()),
    serve: watch(({ desk }) => desk.review()),
    windDown: fromPromise<void, Claimed>(({ input, signal }) => input.system.windDown(signal)),
    stopSessions: fromPromise<void, Claimed>(({ input }) =>
      input.system.stage.children.stop("harness"),
    ),
    stopProviders: fromPromise<void, Claimed>(({ input }) => stopProviders(input.system.stage)),
    stopRouter: fromPromise<void, Claimed>(({ input }) => input.system.close()),
  },
  guards: { hasFailed: ({ context }) => context.failure !== undefined },
  actions: {
    noteFailure: assign({
      failure: ({ context, event }) =>
        context.failure ?? toFailure("error" in event ? event.error : undefined),
    }),
    releaseLauncher: (args) => claimed(args).system.holds.launcherLeft(),
    refuseWork: (args) => claimed(args).system.stage.close(),
  },
}).createMachine({
  id: "supervisor",
  context: ({ input }) => input,
  initial: "claiming",
  states: {
    claiming: {
      invoke: {
        src: "claim",
        input: ({ context, self }) => ({ ...context, tell: (type: Demand) => self.send({ type }) }),
        onDone: { target: "holding", actions: assign({ claimed: ({ event }) => event.output }) },
        onError: { target: "failed", actions: "noteFailure" },
      },
      on: { stop: "stopped", launcherLeft: "stopped" },
    },
    holding: {
      invoke: { src: "publish", input: claimed },
      on: { stop: ".stopping", fail: { target: ".stopping", actions: "noteFailure" } },
      initial: "starting",
      states: {
        starting: {
          invoke: {
            src: "start",
            input: claimed,
            onDone: "active",
            onError: { target: "stopping", actions: "noteFailure" },
          },
          on: { launcherLeft: { actions: "releaseLauncher" } },
        },
        active: {
          invoke: { src: "serve", input: claimed },
          on: {
            launcherLeft: { target: "active", reenter: true, actions: "releaseLauncher" },
            unwanted: "stopping",
          },
          initial: "held",
          states: {
            held: { on: { abandoned: "windingDown" } },
            // A client's death must not cut off a call. Another client may still come meanwhile.
            windingDown: {
              invoke: { src: "windDown", input: claimed, onDone: "#stopping" },
              on: { wanted: "held" },
            },
          },
        },
        // Callers before providers, and the router last, so that running calls can finish.
        stopping: {
          id: "stopping",
          entry: "refuseWork",
          on: { stop: {}, fail: { actions: "noteFailure" } },
          initial: "sessions",
          states: {
            sessions: { invoke: { src: "stopSessions", input: claimed, onDone: "providers" } },
            providers: { invoke: { src: "stopProviders", input: claimed, onDone: "#closing" } },
          },
        },
      },
    },
    closing: {
      id: "closing",
      invoke: {
        src: "stopRouter",
        input: claimed,
        onDone: [{ guard: "hasFailed", target: "failed" }, { target: "stopped" }],
        onError: { target: "failed", actions: "noteFailure" },
      },
    },
    stopped: { type: "final" },
    failed: { type: "final" },
  },
});
