import { assign, emit, not, sendTo, setup } from "xstate";
import type { Failure } from "../protocol/errors.ts";
import {
  childProcess,
  type Exit,
  type Launch,
  type ProcessEvent,
  type Report,
  type Signal,
} from "./child-process.ts";
import type { ProcessId } from "./process-id.ts";
import { backoffMs, describeExit, type RestartType, steadyMs, verdictOn } from "./restart.ts";

export type ChildKind = "router" | "plugin" | "model" | "harness" | "observer";

export interface ChildPlan {
  id: string;
  kind: ChildKind;
  restart: RestartType;
  startTimeoutMs: number;
  /** It sends no reports. It is ready once its row, with `restarts` as the epoch, is in the table. */
  foreign?: boolean;
  /** It loads, and goes no further until it is told to take over. */
  held?: boolean;
  launch(restarts: number, held: boolean): Launch;
}

export interface ChildContext {
  plan: ChildPlan;
  restarts: number;
  held: boolean;
  graceMs: number;
  /** These two are of the present life. */
  process?: ProcessId;
  report?: Report;
  /** The last report from a life that was ready. It says what to wait for during a restart. */
  offer?: Report;
  output: string;
  exit: Exit;
  failure?: Failure;
  failedStarts: number;
  shortLives: number;
}

/** Something that a person watching the system would want to be told. */
export type News = { type: "news"; id: string } & ({ output: string } | { death: string });

const keptOutputChars = 4000;

function verdict({ plan, exit, failure, offer, failedStarts }: ChildContext): string {
  const everReady = offer !== undefined;
  return verdictOn({ restart: plan.restart, exit, failure, everReady, failedStarts });
}

function explain({ failure, exit, output }: ChildContext): Failure {
  const said = output.trim() && ` Its last output:\n${output.trim().slice(-1000)}`;
  const message = `It ${describeExit(exit)} before it was ready.${said}`;
  return failure ?? { code: "provider_failed", message };
}

/** A wrapper would die of TERM at once, and its group with it, before the program could drain. */
function requestToStop({ process, report }: ChildContext): Signal {
  return report?.pid !== undefined && report.pid !== process?.pid ? "EOF" : "SIGTERM";
}

/** One supervised child, through all of its lives. */
export const childMachine = setup({
  types: {
    input: {} as ChildPlan,
    context: {} as ChildContext,
    events: {} as ProcessEvent | { type: "stop"; graceMs: number } | { type: "takeOver" },
    emitted: {} as News,
  },
  actors: { process: childProcess },
  guards: {
    isReady: ({ context }) => context.report?.ready === true,
    isHeld: ({ context }) => context.held && context.report?.state === "loaded",
    hasLessGrace: ({ context, event }) => event.type === "stop" && event.graceMs < context.graceMs,
    hasFinished: ({ context }) => verdict(context) === "stop",
    isHopeless: ({ context }) => verdict(context) === "fail",
  },
  actions: {
    signal: sendTo("process", (_, signal: Signal) => ({ type: "signal", signal })),
    // Counted against the life until it proves otherwise.
    beginLife: assign(({ context }) => ({
      failure: undefined,
      failedStarts: context.failedStarts + 1,
      shortLives: context.shortLives + 1,
    })),
    noteGrace: assign({ graceMs: ({ event }) => (event.type === "stop" ? event.graceMs : 0) }),
    noteSlowStart: assign({
      failure: ({ context }) => ({
        code: "provider_failed" as const,
        message: `It was not ready within ${context.plan.startTimeoutMs / 1000} s.`,
      }),
    }),
    tellOfDeath: emit(({ context: { plan, exit } }) => ({
      type: "news" as const,
      id: plan.id,
      death: describeExit(exit),
    })),
  },
  delays: {
    startTime: ({ context }) => context.plan.startTimeoutMs,
    backoff: ({ context }) => backoffMs(context.shortLives),
    steady: steadyMs,
    grace: ({ context }) => context.graceMs,
  },
}).createMachine({
  id: "child",
  context: ({ input }) => ({
    plan: input,
    restarts: 0,
    held: input.held === true,
    graceMs: 0,
    output: "",
    exit: { code: null, signal: null },
    failedStarts: 0,
    shortLives: 0,
  }),
  initial: "alive",
  states: {
    alive: {
      entry: "beginLife",
      exit: assign({ process: undefined, report: undefined }),
      invoke: {
        id: "process",
        src: "process",
        input:
          ({ context }) =>
          () =>
            context.plan.launch(context.restarts, context.held),
      },
      on: {
        spawned: { actions: assign({ process: ({ event }) => event.process }) },
        reported: {
          actions: assign(({ context, event: { report } }) => ({
            report,
            offer: report.ready ? report : context.offer,
            failure: report.failure ?? context.failure,
          })),
        },
        wrote: {
          actions: [
            assign({
              output: ({ context, event }) => (context.output + event.text).slice(-keptOutputChars),
            }),
            emit(({ context, event }) => ({
              type: "news",
              id: context.plan.id,
              output: event.text,
            })),
          ],
        },
        exited: { target: "dead", actions: assign({ exit: ({ event }) => event.exit }) },
        takeOver: { actions: [assign({ held: false }), { type: "signal", params: "takeOver" }] },
        stop: { target: ".stopping", actions: "noteGrace" },
      },
      initial: "starting",
      states: {
        starting: {
          always: [
            { guard: "isReady", target: "running" },
            { guard: "isHeld", target: "loaded" },
          ],
          after: {
            startTime: { actions: ["noteSlowStart", { type: "signal", params: "SIGKILL" }] },
          },
        },
        loaded: { always: { guard: not("isHeld"), target: "starting" } },
        running: {
          entry: assign({ failedStarts: 0 }),
          after: { steady: { actions: assign({ shortLives: 0 }) } },
        },
        stopping: {
          entry: { type: "signal", params: ({ context }) => requestToStop(context) },
          after: { grace: { actions: { type: "signal", params: "SIGKILL" } } },
          on: {
            exited: "#child.stopped",
            // A stop of the whole system does not wait out the longer grace of a swap.
            stop: [
              { guard: "hasLessGrace", target: "stopping", reenter: true, actions: "noteGrace" },
              {},
            ],
          },
        },
      },
    },
    dead: {
      always: [
        { guard: "hasFinished", target: "stopped" },
        { guard: "isHopeless", target: "failed" },
        { target: "restarting", actions: "tellOfDeath" },
      ],
    },
    restarting: {
      after: {
        backoff: {
          target: "alive",
          actions: assign({ restarts: ({ context }) => context.restarts + 1 }),
        },
      },
      on: { stop: "stopped", takeOver: { actions: assign({ held: false }) } },
    },
    stopped: { type: "final" },
    failed: { type: "final", entry: assign({ failure: ({ context }) => explain(context) }) },
  },
});
