// The statechart of the supervisor itself: lock the home, start the children, serve, and stop in
// order. The work of each state is done by a `SupervisorRole`. The supervisor's and the leader's
// entry points each run `supervisorMachine`. Its state names are stored, so they keep their old
// spelling: `holding` means that the home is locked, and `held` that clients keep the system
// running.
import { assign, fromCallback, fromPromise, setup } from "xstate";
import type { Bus } from "../protocol/bus/bus.ts";
import { type Failure, toFailure } from "../protocol/errors.ts";
import type { Transcript } from "../store/stream/transcript.ts";
import type { ContextDeps, SupervisorContext } from "./context.ts";
import type { HomeLock } from "./local/home-lock.ts";
import type { Demand, KeepAlive } from "./local/keep-alive.ts";
import type { ProcessLog } from "./status/process-log.ts";

export interface RoleDeps extends Omit<ContextDeps, "bus"> {
  /** The same transcript, for records that need not wait for the disk. */
  unsynced: Transcript;
  /** The home's lock, if this process has taken it already, as a reviver has. */
  lock?: HomeLock;
  connect(): Bus;
  notify(demand: Demand | "stop"): void;
}

/** A supervisor's job: a standalone system, one machine of a cluster, or a cluster's leader. */
export interface SupervisorRole {
  readonly context: Pick<SupervisorContext, "changes" | "close">;
  readonly keepAlive?: KeepAlive;
  readonly processLog?: ProcessLog;
  start(): Promise<void>;
  /** Runs at every change until the providers have stopped. An error stops the system. */
  writeRecord(): void;
  /** Runs at every change while the system is active. An error stops the system. */
  reconcile(): void;
  /** Waits for the calls that a dead client left running. */
  windDown(signal: AbortSignal): Promise<void>;
  stopSessions(): Promise<void>;
  stopProviders(): Promise<void>;
  close(): Promise<void>;
}

export interface SupervisorInput {
  claim(notify: RoleDeps["notify"]): Promise<SupervisorRole>;
}

interface SupervisorMachineContext extends SupervisorInput {
  claimed?: SupervisorRole;
  failure?: Failure;
}

type SupervisorEvent =
  { type: "stop" | Demand } | { type: "launcherLeft" } | { type: "fail"; error: unknown };

/** How often to check that the home still exists, because its removal raises no event. */
const homeCheckMs = 2000;

function claimed({ context }: { context: SupervisorMachineContext }): SupervisorRole {
  if (!context.claimed) throw new Error("The home has not been claimed.");
  return context.claimed;
}

/** Runs `check` now, at each change, and every `everyMs`. If it throws, the system stops. */
function watch(check: (claimed: SupervisorRole) => void, everyMs?: number) {
  return fromCallback<SupervisorEvent, SupervisorRole>(({ input, sendBack }) => {
    const runCheck = (): void => {
      try {
        check(input);
      } catch (error) {
        sendBack({ type: "fail", error });
      }
    };
    runCheck();
    const timer = everyMs && setInterval(runCheck, everyMs);
    const stopListening = input.context.changes.listen(runCheck);
    return () => {
      clearInterval(timer);
      stopListening();
    };
  });
}

export const supervisorMachine = setup({
  types: {
    input: {} as SupervisorInput,
    context: {} as SupervisorMachineContext,
    events: {} as SupervisorEvent,
  },
  actors: {
    claim: fromPromise<SupervisorRole, () => Promise<SupervisorRole>>(({ input }) => input()),
    publish: watch((role) => role.writeRecord(), homeCheckMs),
    start: fromPromise<void, SupervisorRole>(({ input }) => input.start()),
    serve: watch((role) => role.reconcile()),
    windDown: fromPromise<void, SupervisorRole>(({ input, signal }) => input.windDown(signal)),
    stopSessions: fromPromise<void, SupervisorRole>(({ input }) => input.stopSessions()),
    stopProviders: fromPromise<void, SupervisorRole>(({ input }) => input.stopProviders()),
    stopRouter: fromPromise<void, SupervisorRole>(({ input }) => input.close()),
  },
  guards: { hasFailed: ({ context }) => context.failure !== undefined },
  actions: {
    recordFailure: assign({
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
        onError: { target: "failed", actions: "recordFailure" },
      },
      on: { stop: "stopped", launcherLeft: "stopped" },
    },
    holding: {
      tags: "ready",
      invoke: { src: "publish", input: claimed },
      on: { stop: ".stopping", fail: { target: ".stopping", actions: "recordFailure" } },
      initial: "starting",
      states: {
        starting: {
          invoke: {
            src: "start",
            input: claimed,
            onDone: "active",
            onError: { target: "stopping", actions: "recordFailure" },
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
            // A client's death must not cut off a call. Another client may still join meanwhile.
            windingDown: {
              invoke: { src: "windDown", input: claimed, onDone: "#stopping" },
              on: { wanted: "held" },
            },
          },
        },
        // Callers stop before providers, and the router stops last, so that running calls can
        // finish.
        stopping: {
          id: "stopping",
          entry: "refuseWork",
          on: { stop: {}, fail: { actions: "recordFailure" } },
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
        onError: { target: "failed", actions: "recordFailure" },
      },
    },
    stopped: { type: "final" },
    failed: { type: "final" },
  },
});
