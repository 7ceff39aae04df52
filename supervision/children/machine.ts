import { assign, emit, enqueueActions, not, sendTo, setup } from "xstate";
import type { Failure } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Assignment } from "../cluster/leader-protocol.ts";
import type { Report } from "../os/control-protocol.ts";
import type { Exit } from "../os/os-process.ts";
import { termGraceMs } from "../os/process-group.ts";
import type { Bounds } from "../os/watchdog.ts";
import { logLine } from "../status/logs.ts";
import {
  type Afar,
  type FarPlace,
  type Launch,
  type LifeEvent,
  type LifeInput,
  oneLife,
  type Place,
  type Signal,
} from "./incarnation.ts";
import {
  backoffMs,
  type Death,
  describeExit,
  explain,
  noStrikes,
  type RestartPolicy,
  type Strikes,
  steadyMs,
  strike,
  verdictOn,
} from "./restart-policy.ts";

export type ChildKind = "router" | "plugin" | "model" | "harness" | "observer" | "supervisor";

export interface ChildPlan extends RestartPolicy, Bounds {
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
  launch(life: number, held: boolean): Launch;
}

/** What became of a child under an earlier supervisor, if it has no process now. */
export type Past = {
  restarts: number;
  end?: { state: "finished" | "failed"; failure: Failure; output: string; offer?: Report };
};

export interface ChildInput extends Pick<LifeInput, "pool" | "ping"> {
  plan: ChildPlan;
  afar?: Afar;
  survivor?: Partial<Place> & { life: number; restarts: number };
  past?: Past;
  withoutSecrets(text: string): string;
  /** It begins with no process, and is taken to offer this. */
  asleep?: Report;
}

export interface ChildContext extends ChildInput {
  life: number;
  restarts: number;
  held: boolean;
  /** What is to follow the present life, if it is not a restart. */
  next?: "dormant" | "alive" | "stopped";
  graceMs: number;
  /** These four are of the present life. `excused` means that a suspect call has it to itself. */
  place?: Place | FarPlace;
  report?: Report;
  proven: boolean;
  excused: boolean;
  /** The last report from a life that was ready. It says what to wait for during a restart. */
  offer?: Report;
  output: string;
  exit: Exit;
  failure?: Failure;
  strikes: Strikes;
}

export type ChildEvent =
  | LifeEvent
  /** `suspend` ends the process and keeps the child, for a `wake`. */
  | { type: "stop" | "suspend"; graceMs: number }
  | { type: "wake" | "takeOver" | "pardon" | "countRestart" }
  | { type: "excuse"; excused: boolean }
  | { type: "seen"; report: Report }
  | { type: "giveUp"; why: string };

/** Something that a person watching the system would want to be told. */
export type News = { type: "news"; id: string } & (
  | { output: string }
  | { death: string; final?: true }
);

const keptOutputChars = 4000;

function deathIn({ exit, failure, offer, survivor }: ChildContext): Death {
  return { exit, failure, everReady: offer !== undefined || survivor !== undefined };
}

/** The output is masked as it is kept, since `ps` shows it and the home's record stores it. */
function outputAfter({ output, withoutSecrets }: ChildContext, text: string): string {
  // More is masked than is kept, so that the cut cannot leave the end of a secret.
  return withoutSecrets((output + text).slice(-4 * keptOutputChars)).slice(-keptOutputChars);
}

function slowStart({ plan }: ChildContext): string {
  return `was not ready within ${plan.startTimeoutMs / 1000} s`;
}

function failureOf(context: ChildContext): Failure {
  const output = context.output.trim();
  const said = output && ` Its last output:\n${output.slice(-1000)}`;
  const message = explain(deathIn(context), context.strikes, context.plan) + said;
  const failure: Failure = context.failure ?? { code: "provider_failed", message };
  return { ...failure, message: context.withoutSecrets(failure.message) };
}

/** One supervised child, through all of its lives. */
export const childMachine = setup({
  types: {
    input: {} as ChildInput,
    context: {} as ChildContext,
    events: {} as ChildEvent,
    emitted: {} as News,
  },
  actors: { life: oneLife },
  guards: {
    isAsleep: ({ context }) => context.asleep !== undefined,
    hadEnded: ({ context }, state: string) => context.past?.end?.state === state,
    isReady: ({ context }) => context.report?.ready === true,
    isHeld: ({ context }) => context.held && context.report?.state === "loaded",
    hasLessGrace: ({ context, event }) => "graceMs" in event && event.graceMs < context.graceMs,
    nextIs: ({ context }, next: ChildContext["next"]) => context.next === next,
    verdictIs: ({ context }, verdict: string) =>
      verdictOn(deathIn(context), context.strikes, context.plan) === verdict,
  },
  actions: {
    signal: sendTo("life", (_, signal: Signal) => ({ type: "signal", signal })),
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
    logKill: enqueueActions(({ context: { plan, exit }, enqueue }) => {
      if (exit.why)
        enqueue.emit({ type: "news", id: plan.id, output: logLine(describeExit(exit)) });
    }),
    noteReport: assign(({ context }, report: Report) => ({
      report,
      offer: report.ready ? report : context.offer,
      failure: report.failure ?? context.failure,
      proven: context.proven || report.worked === true,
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
      strikes: ({ context: { strikes, exit, proven, excused, plan } }) =>
        excused ? strikes : strike(strikes, { exit, proven, now: performance.now() }, plan),
    }),
    countRestart: assign({ restarts: ({ context }) => context.restarts + 1 }),
    tellOfDeath: emit(({ context: { plan, exit } }, final: boolean) => ({
      type: "news" as const,
      id: plan.id,
      death: describeExit(exit),
      ...(final && { final }),
    })),
  },
  delays: {
    startTime: ({ context }) => context.plan.startTimeoutMs,
    backoff: ({ context: { excused, exit, proven, strikes } }) =>
      excused || (exit.outside && proven) ? 0 : backoffMs(strikes, Math.random()),
    // Only a plugin's own code can go wrong just after it is ready.
    steady: ({ context: { plan } }) => (plan.kind === "plugin" && !plan.foreign ? steadyMs : 0),
    grace: ({ context }) => context.graceMs,
    termGrace: termGraceMs,
  },
}).createMachine({
  id: "child",
  context: ({ input }) => ({
    ...input,
    life: (input.survivor ?? input.plan.assignment)?.life ?? 0,
    restarts: (input.survivor ?? input.past)?.restarts ?? 0,
    held: input.plan.held === true,
    offer: input.asleep ?? input.past?.end?.offer,
    failure: input.past?.end?.failure,
    graceMs: 0,
    proven: false,
    excused: false,
    output: input.past?.end?.output ?? "",
    exit: { code: null, signal: null },
    strikes: noStrikes,
  }),
  initial: "new",
  on: {
    stop: ".stopped",
    takeOver: { actions: assign({ held: false }) },
    countRestart: { actions: "countRestart" },
    pardon: { actions: assign({ strikes: noStrikes }) },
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
      entry: assign({ failure: undefined, next: undefined, proven: false, excused: false }),
      exit: assign({
        place: undefined,
        report: undefined,
        life: ({ context }) => context.life + 1,
      }),
      invoke: {
        id: "life",
        src: "life",
        input: ({ context: { plan, pool, ping, afar, survivor, life, restarts, held } }) => ({
          id: plan.id,
          pool,
          begin: afar?.bind(null, { life, restarts, held }),
          ping,
          bounds: plan,
          pack: plan.pack,
          survivor: survivor?.life === life ? (survivor as Place) : undefined,
          launch: () => plan.launch(life, held),
        }),
      },
      on: {
        placed: { actions: assign({ place: ({ event }) => event.place }) },
        seen: { actions: sendTo("life", ({ event }) => event) },
        reported: { actions: { type: "noteReport", params: ({ event }) => event.report } },
        wrote: {
          actions: [
            assign({
              output: ({ context, event }) => outputAfter(context, event.text),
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
        running: { after: { steady: { actions: assign({ proven: true }) } } },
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
