import { assign, fromCallback, fromPromise, setup } from "xstate";
import type { Bus } from "../protocol/bus/bus.ts";
import { type Failure, toFailure } from "../protocol/errors.ts";
import type { Transcript } from "../store/stream/transcript.ts";
import type { ContextDeps, SupervisorContext } from "./context.ts";
import type { Demand, KeepAlive } from "./local/keep-alive.ts";
import type { ProcessLog } from "./status/process-log.ts";

export interface RoleDeps extends Omit<ContextDeps, "bus"> {
  /** The same transcript, for records that need not wait for the disk. */
  unsynced: Transcript;
  connect(): Bus;
  notify(demand: Demand | "stop"): void;
}

/** What a supervisor is in charge of: a whole system, one machine of a cluster, or its lead. */
export interface SupervisorRole {
  readonly context: SupervisorContext;
  readonly keepAlive?: KeepAlive;
  readonly processLog?: ProcessLog;
  start(): Promise<void>;
  /** These two run at each change, the first from the very start. What they throw stops it. */
  writeRecord(): void;
  reconcile(): void;
  /** Waits for the calls that a dead client left running. */
  windDown(signal: AbortSignal): Promise<void>;
  stopSessions(): Promise<void>;
  stopProviders(): Promise<void>;
  close(): Promise<void>;
}

export interface SupervisorInput {
  claim(tell: RoleDeps["notify"]): Promise<SupervisorRole>;
}

interface SupervisorMachineContext extends SupervisorInput {
  claimed?: SupervisorRole;
  failure?: Failure;
}

type SupervisorEvent =
  { type: "stop" | Demand } | { type: "launcherLeft" } | { type: "fail"; error: unknown };

/** Nothing announces that the home has been removed. */
const homeCheckMs = 500;

function claimed({ context }: { context: SupervisorMachineContext }): SupervisorRole {
  if (!context.claimed) throw new Error("The home has not been claimed.");
  return context.claimed;
}

/** Runs `look` now, at each change in the system, and each `everyMs`. What it throws stops the system. */
function watch(look: (claimed: SupervisorRole) => void, everyMs?: number) {
  return fromCallback<SupervisorEvent, SupervisorRole>(({ input, sendBack }) => {
    const attempt = (): void => {
      try {
        look(input);
      } catch (error) {
        sendBack({ type: "fail", error });
      }
    };
    attempt();
    const timer = everyMs && setInterval(attempt, everyMs);
    const stopListening = input.context.changes.listen(attempt);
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
    context: {} as SupervisorMachineContext,
    events: {} as SupervisorEvent,
  },
  actors: {
    claim: fromPromise<SupervisorRole, () => Promise<SupervisorRole>>(({ input }) => input()),
    publish: watch((post) => post.writeRecord(), homeCheckMs),
    start: fromPromise<void, SupervisorRole>(({ input }) => input.start()),
    serve: watch((post) => post.reconcile()),
    windDown: fromPromise<void, SupervisorRole>(({ input, signal }) => input.windDown(signal)),
    stopSessions: fromPromise<void, SupervisorRole>(({ input }) => input.stopSessions()),
    stopProviders: fromPromise<void, SupervisorRole>(({ input }) => input.stopProviders()),
    stopRouter: fromPromise<void, SupervisorRole>(({ input }) => input.close()),
  },
  guards: { hasFailed: ({ context }) => context.failure !== undefined },
  actions: {
    noteFailure: assign({
      failure: ({ context, event }) =>
        context.failure ?? toFailure("error" in event ? event.error : undefined),
    }),
    releaseLauncher: (args) => claimed(args).keepAlive?.launcherLeft(),
    refuseWork: (args) => claimed(args).context.close(),
  },
}).createMachine({
  id: "supervisor",
  context: ({ input }) => input,
  initial: "claiming",
  states: {
    claiming: {
      invoke: {
        src: "claim",
        input:
          ({ context, self }) =>
          () =>
            context.claim((type) => self.send({ type })),
        onDone: { target: "holding", actions: assign({ claimed: ({ event }) => event.output }) },
        onError: { target: "failed", actions: "noteFailure" },
      },
      on: { stop: "stopped", launcherLeft: "stopped" },
    },
    holding: {
      tags: "ready",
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
