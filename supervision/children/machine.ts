import { assign, emit, enqueueActions, not, sendTo, setup } from "xstate";
import type { Failure } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Assignment } from "../cluster/leader-protocol.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import type { Exit } from "../os/os-process.ts";
import { termGraceMs } from "../os/process-group.ts";
import type { WatchdogLimits } from "../os/watchdog.ts";
import { logLine } from "../status/logs.ts";
import {
  type ChildSignal,
  type IncarnationEvent,
  type IncarnationInput,
  incarnationActor,
  type LaunchCommand,
  type ProcessLocation,
  type RemoteLocation,
  type RemoteSpawner,
} from "./incarnation.ts";
import {
  addDeath,
  type ChildDeath,
  decideRestart,
  describeDeaths,
  describeExit,
  healthyAfterMs,
  type RestartIntensity,
  type RestartPolicy,
  restartDelayMs,
  zeroIntensity,
} from "./restart-policy.ts";

export type ChildKind = "router" | "plugin" | "model" | "harness" | "observer" | "supervisor";

export interface ChildSpec extends RestartPolicy, WatchdogLimits {
  id: string;
  kind: ChildKind;
  startTimeoutMs: number;
  /** Of what it runs. The next supervisor adopts a survivor only if its own plan has the same. */
  digest?: string;
  /** It sends no reports. It is ready once its row, with `life` as the epoch, is in the table. */
  foreign?: boolean;
  /** It loads, and goes no further until it is told to take over. */
  held?: boolean;
  /** The system's start waits for it only for a while. */
  mayBeLate?: boolean;
  pack?: number;
  /** For a cluster's leader: what a machine makes its own plan from, and which machine that must be. */
  recipe?: Json;
  machine?: string;
  /** If its machine is not up it waits, where any other would fail. */
  awaitsMachine?: boolean;
  /** For a machine of a cluster: the one life that it runs this for. */
  assignment?: Assignment;
  /** `life` counts from 0. */
  launch(life: number, held: boolean): LaunchCommand;
}

/** What became of a child under an earlier supervisor, if it has no process now. */
export type ChildHistory = {
  restarts: number;
  end?: { state: "finished" | "failed"; failure: Failure; output: string; offer?: StatusReport };
};

export interface ChildInput extends Pick<IncarnationInput, "pool" | "ping"> {
  spec: ChildSpec;
  spawnRemote?: RemoteSpawner;
  orphan?: Partial<ProcessLocation> & { life: number; restarts: number };
  history?: ChildHistory;
  withoutSecrets(text: string): string;
  /** It begins with no process, and is taken to offer this. */
  dormantOffer?: StatusReport;
}

export interface ChildContext extends ChildInput {
  incarnation: number;
  restarts: number;
  standby: boolean;
  /** What is to follow the present life, if it is not a restart. */
  next?: "dormant" | "alive" | "stopped";
  graceMs: number;
  /** These four are of the present life. `excused` means that a suspect call has it to itself. */
  location?: ProcessLocation | RemoteLocation;
  report?: StatusReport;
  healthy: boolean;
  excused: boolean;
  /** The last report from a life that was ready. It says what to wait for during a restart. */
  offer?: StatusReport;
  output: string;
  exit: Exit;
  failure?: Failure;
  intensity: RestartIntensity;
}

export type ChildEvent =
  | IncarnationEvent
  /** `suspend` ends the process and keeps the child, for a `wake`. */
  | { type: "stop" | "suspend"; graceMs: number }
  | { type: "wake" | "takeOver" | "pardon" | "countRestart" }
  | { type: "excuse"; excused: boolean }
  | { type: "seen"; report: StatusReport }
  | { type: "giveUp"; why: string };

/** Something that a person watching the system would want to be told. */
export type ChildNotification = { type: "news"; id: string } & (
  | { output: string }
  | { death: string; final?: true }
);

const keptOutputChars = 4000;

function deathIn({ exit, failure, offer, orphan }: ChildContext): ChildDeath {
  return { exit, failure, everReady: offer !== undefined || orphan !== undefined };
}

/** The output is masked as it is kept, since `ps` shows it and the home's record stores it. */
function outputAfter({ output, withoutSecrets }: ChildContext, text: string): string {
  // More is masked than is kept, so that the cut cannot leave the end of a secret.
  return withoutSecrets((output + text).slice(-4 * keptOutputChars)).slice(-keptOutputChars);
}

function slowStart({ spec }: ChildContext): string {
  return `was not ready within ${spec.startTimeoutMs / 1000} s`;
}

function failureOf(context: ChildContext): Failure {
  const output = context.output.trim();
  const said = output && ` Its last output:\n${output.slice(-1000)}`;
  const message = describeDeaths(deathIn(context), context.intensity, context.spec) + said;
  const failure: Failure = context.failure ?? { code: "provider_failed", message };
  return { ...failure, message: context.withoutSecrets(failure.message) };
}

/** One supervised child, through all of its lives. */
export const childMachine = setup({
  types: {
    input: {} as ChildInput,
    context: {} as ChildContext,
    events: {} as ChildEvent,
    emitted: {} as ChildNotification,
  },
  actors: { life: incarnationActor },
  guards: {
    isAsleep: ({ context }) => context.dormantOffer !== undefined,
    hadEnded: ({ context }, state: string) => context.history?.end?.state === state,
    isReady: ({ context }) => context.report?.ready === true,
    isHeld: ({ context }) => context.standby && context.report?.state === "loaded",
    hasLessGrace: ({ context, event }) => "graceMs" in event && event.graceMs < context.graceMs,
    nextIs: ({ context }, next: ChildContext["next"]) => context.next === next,
    verdictIs: ({ context }, verdict: string) =>
      decideRestart(deathIn(context), context.intensity, context.spec) === verdict,
  },
  actions: {
    signal: sendTo("life", (_, signal: ChildSignal) => ({ type: "signal", signal })),
    killSlowStarter: sendTo("life", ({ context }) => ({
      type: "signal",
      signal: "SIGKILL",
      why: slowStart(context),
    })),
    killSlowStopper: sendTo("life", ({ context }) => ({
      type: "signal",
      signal: "SIGKILL",
      why: `did not stop within ${(context.graceMs + termGraceMs) / 1000} s of being asked to`,
    })),
    // This is not news of a death, which would be taken for a crash.
    logKill: enqueueActions(({ context: { spec, exit }, enqueue }) => {
      if (exit.why)
        enqueue.emit({ type: "news", id: spec.id, output: logLine(describeExit(exit)) });
    }),
    noteReport: assign(({ context }, report: StatusReport) => ({
      report,
      offer: report.ready ? report : context.offer,
      failure: report.failure ?? context.failure,
      healthy: context.healthy || report.worked === true,
    })),
    noteNext: assign({
      next: ({ context: { next }, event: { type } }) => {
        if (type === "stop" || next === "stopped") return "stopped";
        return type === "suspend" ? "dormant" : next && "alive";
      },
    }),
    noteGrace: assign({ graceMs: ({ event }) => ("graceMs" in event ? event.graceMs : 0) }),
    noteSlowStart: assign({
      failure: ({ context }) => ({
        code: "provider_failed" as const,
        message: `It ${slowStart(context)}.`,
      }),
    }),
    countDeath: assign({
      intensity: ({ context: { intensity, exit, healthy, excused, spec } }) =>
        excused
          ? intensity
          : addDeath(intensity, { exit, proven: healthy, now: performance.now() }, spec),
    }),
    countRestart: assign({ restarts: ({ context }) => context.restarts + 1 }),
    tellOfDeath: emit(({ context: { spec, exit } }, final: boolean) => ({
      type: "news" as const,
      id: spec.id,
      death: describeExit(exit),
      ...(final && { final }),
    })),
  },
  delays: {
    startTime: ({ context }) => context.spec.startTimeoutMs,
    backoff: ({ context: { excused, exit, healthy, intensity } }) =>
      excused || (exit.outside && healthy) ? 0 : restartDelayMs(intensity, Math.random()),
    // Only a plugin's own code can go wrong just after it is ready.
    steady: ({ context: { spec } }) =>
      spec.kind === "plugin" && !spec.foreign ? healthyAfterMs : 0,
    grace: ({ context }) => context.graceMs,
    termGrace: termGraceMs,
  },
}).createMachine({
  id: "child",
  context: ({ input }) => ({
    ...input,
    incarnation: (input.orphan ?? input.spec.assignment)?.life ?? 0,
    restarts: (input.orphan ?? input.history)?.restarts ?? 0,
    standby: input.spec.held === true,
    offer: input.dormantOffer ?? input.history?.end?.offer,
    failure: input.history?.end?.failure,
    graceMs: 0,
    healthy: false,
    excused: false,
    output: input.history?.end?.output ?? "",
    exit: { code: null, signal: null },
    intensity: zeroIntensity,
  }),
  initial: "new",
  on: {
    stop: ".stopped",
    takeOver: { actions: assign({ standby: false }) },
    countRestart: { actions: "countRestart" },
    pardon: { actions: assign({ intensity: zeroIntensity }) },
  },
  states: {
    new: {
      always: [
        { guard: { type: "hadEnded", params: "finished" }, target: "finished" },
        { guard: { type: "hadEnded", params: "failed" }, target: "failed" },
        { guard: "isAsleep", target: "dormant" },
        { target: "alive" },
      ],
    },
    alive: {
      entry: assign({ failure: undefined, next: undefined, healthy: false, excused: false }),
      exit: assign({
        location: undefined,
        report: undefined,
        incarnation: ({ context }) => context.incarnation + 1,
      }),
      invoke: {
        id: "life",
        src: "life",
        input: ({
          context: { spec, pool, ping, spawnRemote, orphan, incarnation, restarts, standby },
        }) => ({
          id: spec.id,
          pool,
          spawnRemote: spawnRemote?.bind(null, { life: incarnation, restarts, held: standby }),
          ping,
          limits: spec,
          pack: spec.pack,
          orphan: orphan?.life === incarnation ? (orphan as ProcessLocation) : undefined,
          launch: () => spec.launch(incarnation, standby),
        }),
      },
      on: {
        placed: { actions: assign({ location: ({ event }) => event.place }) },
        seen: { actions: sendTo("life", ({ event }) => event) },
        reported: { actions: { type: "noteReport", params: ({ event }) => event.report } },
        wrote: {
          actions: [
            assign({
              output: ({ context, event }) => outputAfter(context, event.text),
            }),
            emit(({ context, event }) => ({
              type: "news",
              id: context.spec.id,
              output: event.text,
            })),
          ],
        },
        exited: { target: "dead", actions: assign({ exit: ({ event }) => event.exit }) },
        takeOver: { actions: [assign({ standby: false }), { type: "signal", params: "takeOver" }] },
        excuse: { actions: assign({ excused: ({ event }) => event.excused }) },
        stop: { target: ".stopping", actions: ["noteNext", "noteGrace"] },
        suspend: { target: ".stopping", actions: ["noteNext", "noteGrace"] },
      },
      initial: "starting",
      states: {
        starting: {
          always: [
            { guard: "isReady", target: "running" },
            { guard: "isHeld", target: "loaded" },
          ],
          after: {
            startTime: { actions: ["noteSlowStart", "killSlowStarter"] },
          },
        },
        loaded: { always: { guard: not("isHeld"), target: "starting" } },
        running: { after: { steady: { actions: assign({ healthy: true }) } } },
        stopping: {
          entry: { type: "signal", params: "drain" },
          initial: "draining",
          states: {
            draining: {
              after: { grace: "terminating" },
              on: {
                // A stop of the whole system does not wait out the longer grace of a swap.
                stop: {
                  guard: "hasLessGrace",
                  target: "draining",
                  reenter: true,
                  actions: ["noteNext", "noteGrace"],
                },
              },
            },
            terminating: {
              entry: { type: "signal", params: "SIGTERM" },
              after: { termGrace: "killing" },
            },
            killing: { entry: "killSlowStopper" },
          },
          on: {
            stop: { actions: "noteNext" },
            suspend: { actions: "noteNext" },
            wake: { actions: "noteNext" },
            exited: {
              target: "#child.between",
              actions: [assign({ exit: ({ event }) => event.exit }), "logKill"],
            },
          },
        },
      },
    },
    dead: {
      entry: "countDeath",
      always: [
        { guard: { type: "verdictIs", params: "finish" }, target: "finished" },
        {
          guard: { type: "verdictIs", params: "fail" },
          target: "failed",
          actions: { type: "tellOfDeath", params: true },
        },
        { target: "restarting", actions: { type: "tellOfDeath", params: false } },
      ],
    },
    restarting: {
      after: { backoff: { target: "between", actions: "countRestart" } },
      on: { suspend: { actions: "noteNext" }, wake: { actions: "noteNext" } },
    },
    between: {
      always: [
        { guard: { type: "nextIs", params: "stopped" }, target: "stopped" },
        { guard: { type: "nextIs", params: "dormant" }, target: "dormant" },
        { target: "alive" },
      ],
    },
    dormant: {
      on: {
        wake: "alive",
        giveUp: {
          target: "failed",
          actions: assign({
            failure: ({ event }) => ({ code: "provider_failed" as const, message: event.why }),
          }),
        },
      },
    },
    stopped: { type: "final" },
    finished: { type: "final", entry: assign({ failure: ({ context }) => failureOf(context) }) },
    failed: { type: "final", entry: assign({ failure: ({ context }) => failureOf(context) }) },
  },
});
