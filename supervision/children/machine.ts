// The statechart of one supervised child, through all of its incarnations. `childMachine` starts a
// process, applies the restart policy when that process dies, and escalates a stop from drain to
// SIGTERM to SIGKILL. `ChildRegistry` runs one for each child. Its state names are stored and shown
// by `logos ps`, so they must not change.
import { assign, emit, enqueueActions, not, sendTo, setup } from "xstate";
import type { Failure } from "../../protocol/errors.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import type { Exit } from "../os/os-process.ts";
import { termGraceMs } from "../os/process-group.ts";
import { logLine } from "../status/logs.ts";
import type { ChildHistory, ChildSpec } from "./child-spec.ts";
import {
  type ChildSignal,
  type IncarnationEvent,
  type IncarnationInput,
  incarnationActor,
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
  restartDelayMs,
  withLastOutput,
  zeroIntensity,
} from "./restart-policy.ts";

export interface ChildInput extends Pick<IncarnationInput, "pool" | "ping"> {
  spec: ChildSpec;
  spawnRemote?: RemoteSpawner;
  orphan?: Partial<ProcessLocation> & { life: number; restarts: number };
  history?: ChildHistory;
  withoutSecrets(text: string): string;
  /** If this is set, the child starts dormant, and callers assume that it offers these tools. */
  dormantOffer?: StatusReport;
}

export interface ChildContext extends ChildInput {
  incarnation: number;
  restarts: number;
  standby: boolean;
  /** The state to enter when this incarnation ends, if a stop, suspend or wake has chosen one. */
  next?: "dormant" | "alive" | "stopped";
  graceMs: number;
  /** `location`, `report`, `healthy` and `isolating` are reset for each incarnation. */
  location?: ProcessLocation | RemoteLocation;
  report?: StatusReport;
  healthy: boolean;
  /** A suspected poison call is running, so a crash does not count against the plugin. */
  isolating: boolean;
  /** The child's last ready report. During a restart, callers wait for the tools in it. */
  offer?: StatusReport;
  output: string;
  exit: Exit;
  failure?: Failure;
  intensity: RestartIntensity;
}

export type ChildEvent =
  | IncarnationEvent
  /** `suspend` ends the process but keeps the child, so that `wake` can start it again. */
  | { type: "stop" | "suspend"; graceMs: number }
  | { type: "wake" | "takeOver" | "resetIntensity" | "countRestart" }
  | { type: "isolate"; isolating: boolean }
  | { type: "seen"; report: StatusReport }
  | { type: "eraseOutput"; failure: Failure | undefined }
  | { type: "giveUp"; why: string };

/** A child's output or death. The supervisor logs it, and publishes it without its `type`. */
export type ChildNotification = { type: "notification"; id: string } & (
  | { output: string }
  /** `failure` is what the process itself gave as the reason, as when its file cannot be loaded. */
  | { death: string; final?: true; failure?: string }
);

type DeathNotice = { id: string; death: string; final?: true };

/** A failure may quote a user's data, so it is not published. The observer would record it for good. */
export function publicPartOf({ id, death, final }: DeathNotice): DeathNotice {
  return { id, death, ...(final && { final }) };
}

const keptOutputChars = 4000;

function deathOf({ exit, failure, offer, orphan }: ChildContext): ChildDeath {
  return { exit, failure, everReady: offer !== undefined || orphan !== undefined };
}

/** Masks secrets before keeping the output, because `ps` shows it and `system.json` stores it. */
function appendOutput({ output, withoutSecrets }: ChildContext, text: string): string {
  // Mask more than is kept, so that the cut cannot leave the end of a secret unmasked.
  return withoutSecrets((output + text).slice(-4 * keptOutputChars)).slice(-keptOutputChars);
}

function describeSlowStart({ spec }: ChildContext): string {
  return `was not ready within ${spec.startTimeoutMs / 1000} s`;
}

function failureOf(context: ChildContext): Failure {
  const deaths = describeDeaths(deathOf(context), context.intensity, context.spec);
  const message = withLastOutput(deaths, context.output);
  const failure: Failure = context.failure ?? { code: "provider_failed", message };
  return { ...failure, message: context.withoutSecrets(failure.message) };
}

export const childMachine = setup({
  types: {
    input: {} as ChildInput,
    context: {} as ChildContext,
    events: {} as ChildEvent,
    emitted: {} as ChildNotification,
  },
  actors: { incarnation: incarnationActor },
  guards: {
    startsDormant: ({ context }) => context.dormantOffer !== undefined,
    hadEnded: ({ context }, state: string) => context.history?.end?.state === state,
    isReady: ({ context }) => context.report?.ready === true,
    isOnStandby: ({ context }) => context.standby && context.report?.state === "loaded",
    hasLessGrace: ({ context, event }) => "graceMs" in event && event.graceMs < context.graceMs,
    nextIs: ({ context }, next: ChildContext["next"]) => context.next === next,
    decisionIs: ({ context }, decision: string) =>
      decideRestart(deathOf(context), context.intensity, context.spec) === decision,
  },
  actions: {
    signal: sendTo("incarnation", (_, signal: ChildSignal) => ({ type: "signal", signal })),
    killSlowStarter: sendTo("incarnation", ({ context }) => ({
      type: "signal",
      signal: "SIGKILL",
      why: describeSlowStart(context),
    })),
    killSlowStopper: sendTo("incarnation", ({ context }) => ({
      type: "signal",
      signal: "SIGKILL",
      why: `did not stop within ${(context.graceMs + termGraceMs) / 1000} s of being asked to`,
    })),
    // Emit this as output. A `death` notification would be treated as a crash.
    logKill: enqueueActions(({ context: { spec, exit }, enqueue }) => {
      if (exit.why)
        enqueue.emit({ type: "notification", id: spec.id, output: logLine(describeExit(exit)) });
    }),
    recordReport: assign(({ context }, report: StatusReport) => ({
      report,
      offer: report.ready ? report : context.offer,
      failure: report.failure ?? context.failure,
      healthy: context.healthy || report.worked === true,
    })),
    recordNext: assign({
      next: ({ context: { next }, event: { type } }) => {
        if (type === "stop" || next === "stopped") return "stopped";
        return type === "suspend" ? "dormant" : next && "alive";
      },
    }),
    recordGrace: assign({ graceMs: ({ event }) => ("graceMs" in event ? event.graceMs : 0) }),
    recordSlowStart: assign({
      failure: ({ context }) => ({
        code: "provider_failed" as const,
        message: `It ${describeSlowStart(context)}.`,
      }),
    }),
    countDeath: assign({
      intensity: ({ context: { intensity, exit, healthy, isolating, spec } }) =>
        isolating
          ? intensity
          : addDeath(intensity, { exit, healthy, now: performance.now() }, spec),
    }),
    countRestart: assign({ restarts: ({ context }) => context.restarts + 1 }),
    emitDeath: emit(({ context: { spec, exit, failure, withoutSecrets } }, final: boolean) => ({
      type: "notification" as const,
      id: spec.id,
      death: describeExit(exit),
      ...(final && { final }),
      ...(failure && { failure: withoutSecrets(failure.message) }),
    })),
  },
  delays: {
    startTime: ({ context }) => context.spec.startTimeoutMs,
    backoff: ({ context: { isolating, exit, healthy, intensity } }) =>
      isolating || (exit.outside && healthy) ? 0 : restartDelayMs(intensity, Math.random()),
    // Only a plugin's own code can fail just after it is ready, so other children are healthy at
    // once.
    healthyAfter: ({ context: { spec } }) =>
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
    isolating: false,
    output: input.history?.end?.output ?? "",
    exit: { code: null, signal: null },
    intensity: zeroIntensity,
  }),
  initial: "new",
  on: {
    stop: ".stopped",
    takeOver: { actions: assign({ standby: false }) },
    countRestart: { actions: "countRestart" },
    eraseOutput: { actions: assign({ output: "", failure: ({ event }) => event.failure }) },
    resetIntensity: { actions: assign({ intensity: zeroIntensity }) },
  },
  states: {
    new: {
      always: [
        { guard: { type: "hadEnded", params: "finished" }, target: "finished" },
        { guard: { type: "hadEnded", params: "failed" }, target: "failed" },
        { guard: "startsDormant", target: "dormant" },
        { target: "alive" },
      ],
    },
    alive: {
      entry: assign({ failure: undefined, next: undefined, healthy: false, isolating: false }),
      exit: assign({
        location: undefined,
        report: undefined,
        incarnation: ({ context }) => context.incarnation + 1,
      }),
      invoke: {
        id: "incarnation",
        src: "incarnation",
        input: ({
          context: { spec, pool, ping, spawnRemote, orphan, incarnation, restarts, standby },
        }) => ({
          id: spec.id,
          pool,
          spawnRemote: spawnRemote?.bind(null, { incarnation, restarts, standby }),
          ping,
          limits: { ...spec, sharesFiles: spec.kind === "worker" },
          orphan: orphan?.life === incarnation ? (orphan as ProcessLocation) : undefined,
          launch: () => spec.launch(incarnation, standby),
        }),
      },
      on: {
        placed: { actions: assign({ location: ({ event }) => event.location }) },
        seen: { actions: sendTo("incarnation", ({ event }) => event) },
        reported: { actions: { type: "recordReport", params: ({ event }) => event.report } },
        wrote: {
          actions: [
            assign({
              output: ({ context, event }) => appendOutput(context, event.text),
            }),
            emit(({ context, event }) => ({
              type: "notification",
              id: context.spec.id,
              output: event.text,
            })),
          ],
        },
        exited: { target: "dead", actions: assign({ exit: ({ event }) => event.exit }) },
        takeOver: { actions: [assign({ standby: false }), { type: "signal", params: "takeOver" }] },
        isolate: { actions: assign({ isolating: ({ event }) => event.isolating }) },
        stop: { target: ".stopping", actions: ["recordNext", "recordGrace"] },
        suspend: { target: ".stopping", actions: ["recordNext", "recordGrace"] },
      },
      initial: "starting",
      states: {
        starting: {
          always: [
            { guard: "isReady", target: "running" },
            { guard: "isOnStandby", target: "loaded" },
          ],
          after: {
            startTime: { actions: ["recordSlowStart", "killSlowStarter"] },
          },
        },
        loaded: { always: { guard: not("isOnStandby"), target: "starting" } },
        running: { after: { healthyAfter: { actions: assign({ healthy: true }) } } },
        stopping: {
          entry: { type: "signal", params: "drain" },
          initial: "draining",
          states: {
            draining: {
              after: { grace: "terminating" },
              on: {
                // A stop of the whole system shortens the longer grace period of a swap.
                stop: {
                  guard: "hasLessGrace",
                  target: "draining",
                  reenter: true,
                  actions: ["recordNext", "recordGrace"],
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
            stop: { actions: "recordNext" },
            suspend: { actions: "recordNext" },
            wake: { actions: "recordNext" },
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
        { guard: { type: "decisionIs", params: "finish" }, target: "finished" },
        {
          guard: { type: "decisionIs", params: "fail" },
          target: "failed",
          actions: { type: "emitDeath", params: true },
        },
        { target: "restarting", actions: { type: "emitDeath", params: false } },
      ],
    },
    restarting: {
      after: { backoff: { target: "between", actions: "countRestart" } },
      on: { suspend: { actions: "recordNext" }, wake: { actions: "recordNext" } },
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
