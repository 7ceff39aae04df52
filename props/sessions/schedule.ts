// The schedules of the `sessions` property: what several clients ask of sessions, and the faults
// that are injected meanwhile. The calculus has no model of these requests, so invariants check
// them instead. counterexamples.jsonl stores schedules, so their keys must not be renamed.
import fc from "fast-check";
import { type Fault, faultsOf, record, seed } from "../calculus/schedule.ts";

/** "a" has one state for all sessions, and "b" has one for each. */
export const plugins = ["a", "b"] as const;
export type PluginName = (typeof plugins)[number];

/**
 * `ask` is a payment that needs approval, and `relay` has "b" call on "a" to pay. The last three are
 * payments with an honest `reconcile`. A `drop` loses its connection, and a `late` may outlast its time limit.
 */
export type Kind = "pay" | "ask" | "put" | "add" | "relay" | "wire" | "drop" | "late";

/** The tool takes `ms` to have its effect. Unless it is `shared`, the key is its session's own. */
export type Call = { plugin: PluginName; kind: Kind; shared: boolean; ms: number };

/** The request's signal aborts after that many effects. At 0 it had aborted beforehand. */
type Abortable = { abortAfter?: number };

export type Request =
  /** The model makes the calls in that many rounds, in a sub-agent that is `depth` levels down. */
  | ({ type: "prompt"; rounds: Call[][]; depth: number } & Abortable)
  | ({ type: "approve" | "deny"; all: boolean } & Abortable)
  /** A person looks in the ledger for the first call that waits to be settled, and says what is there. */
  | { type: "settle" }
  | { type: "cancel"; force?: true }
  | { type: "resume" | "event" }
  /** An event that sets a timer, which makes a payment when it fires. */
  | { type: "timer"; ms: number }
  /** The undo keeps that many hundredths of the log. */
  | { type: "undo"; keep: number }
  /** The copy has that many hundredths of the log. */
  | { type: "fork" | "import"; keep: number }
  | { type: "remove"; force: boolean; erase?: boolean }
  /** Retention removes every session that has been idle for that long, and drops the events. */
  | { type: "gc"; idleMs: number }
  | { type: "swap"; plugin: PluginName }
  /** A call from outside any session. */
  | { type: "call"; call: Call }
  /** The client closes its handle. The last one to leave stops the system. */
  | { type: "leave" }
  /** The client waits until idle sessions have lost their processes. */
  | { type: "rest" };

/**
 * An action begins `after` that many effects since the one before it began, or when all those
 * before it have been answered. The session "copy" is the last one that was forked or imported.
 */
export type ClientAction = {
  client: number;
  session: "s" | "t" | "copy";
  after: number;
  request: Request;
};

export type Step = { acts: ClientAction[]; faults: Fault[]; seed: number };

export interface Schedule {
  /** Whether sessions run the chart of `agent.ts`, and not the built-in loop. */
  chart: boolean;
  /** If so, whether they run that of `patterns-agent.ts` in its place. */
  patterns?: true;
  /** Whether only one session may run at once. */
  crowded: boolean;
  /** Whether all sessions share one worker, or each has its own. By default they share two. */
  workers?: "one" | "each";
  /** Whether the model searches for its tools, and calls them through `call_tool`. */
  search?: boolean;
  /** Whether all sessions have one owner, or each has its own. By default they have none. */
  owners?: "one" | "each";
  /** Whether a call whose outcome is unknown waits to be settled. */
  waits?: boolean;
  steps: Step[];
  /** Whether the schedule ends by removing every session, to see what is still kept. */
  tidy: boolean;
}

const oneIn = (n: number): fc.Arbitrary<boolean> => fc.nat(n - 1).map((i) => i === n - 1);
const type = <const T>(...types: T[]): fc.Arbitrary<T> => fc.constantFrom(...types);
const weighted = <T>(...choices: [number, fc.Arbitrary<T>][]): fc.Arbitrary<T> =>
  fc.oneof(...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })));

const plugin = fc.constantFrom(...plugins);
const effects = weighted([1, fc.nat(10)], [3, fc.nat(90)]);
const abortAfter = weighted<number | undefined>(
  [10, fc.constant(undefined)],
  [1, fc.constant(0)],
  [2, effects],
);

function callOf(...kinds: Kind[]): fc.Arbitrary<Call> {
  const kind = fc.constantFrom(...kinds);
  return record({ plugin, kind, shared: oneIn(6), ms: fc.constantFrom(0, 0, 3, 40) });
}

function promptOf(chart: boolean): fc.Arbitrary<Request> {
  const call = callOf("pay", "put", "add", "ask", "pay", "put", "ask", "relay");
  const some = <T>(each: fc.Arbitrary<T>): fc.Arbitrary<T[]> =>
    fc.array(each, { minLength: 1, maxLength: 2 });
  const depth = chart ? fc.constantFrom(0, 0, 0, 0, 1, 1, 1, 2) : fc.constant(0);
  return record({ type: type("prompt"), rounds: some(some(call)), depth, abortAfter });
}

function requestOf(chart: boolean, patterns: boolean): fc.Arbitrary<Request> {
  return weighted<Request>(
    [16, promptOf(chart)],
    [10, record({ type: type("approve", "approve", "deny"), all: oneIn(3), abortAfter })],
    [patterns ? 25 : 7, record({ type: type("cancel") })],
    [patterns ? 4 : 0, record({ type: type("cancel"), force: fc.constant(true as const) })],
    [8, record({ type: type("undo"), keep: fc.constantFrom(0, 0, 0, 50) })],
    [6, record({ type: type("remove"), force: fc.boolean(), erase: fc.boolean() })],
    [3, record({ type: type("gc"), idleMs: fc.constantFrom(1, 1, 500) })],
    [5, record({ type: type("fork", "import"), keep: fc.constantFrom(100, 100, 60) })],
    [chart ? 3 : 1, record({ type: type("event") })],
    [
      chart && !patterns ? 7 : 0,
      record({ type: type("timer"), ms: fc.constantFrom(5, 60, 60, 1300) }),
    ],
    [2, record({ type: type("swap"), plugin })],
    [2, record({ type: type("call"), call: callOf("pay", "put", "add") })],
    [3, record({ type: type("resume", "resume", "leave", "rest") })],
  );
}

const faults = faultsOf(
  [
    ...["actor", "actor", "actor", "actor", "harness", "harness", "supervisor", "supervisor"],
    ...["router", "client", "model", "all", ...plugins],
  ],
  [
    ...(["kill", "kill", "kill", "kill", "cut", "cut", "stall", "stall"] as const),
    ...(["step clock", "step clock", "fail reads", "fail writes", "power cut"] as const),
  ],
  2,
);

function scheduleWith(chart: boolean, crowded: boolean, patterns = false): fc.Arbitrary<Schedule> {
  const actionOf = (request: fc.Arbitrary<Request>): fc.Arbitrary<ClientAction> =>
    record({
      client: fc.nat(1),
      session: crowded ? type("s", "t") : type("s", "s", "s", "s", "copy", "copy", "t"),
      after: weighted([1, fc.constant(0)], [4, effects], [2, fc.constant(1000)]),
      request,
    });
  const acts = (minLength: number): fc.Arbitrary<ClientAction[]> =>
    fc.array(actionOf(requestOf(chart, patterns)), { minLength, maxLength: 3 });
  // A schedule opens with a prompt, since most other requests need a session to be about.
  const opening = fc.tuple(actionOf(promptOf(chart)), acts(0)).map(([act, rest]) => [act, ...rest]);

  const later = fc.array(record({ acts: acts(1), faults, seed }), { maxLength: 2 });
  return record({
    chart: fc.constant(chart),
    crowded: fc.constant(crowded),
    steps: fc
      .tuple(record({ acts: opening, faults, seed }), later)
      .map(([step, rest]) => [step, ...rest]),
    tidy: oneIn(6),
    search: oneIn(6),
    workers: fc.constantFrom(undefined, undefined, "one", "each"),
  });
}

export const schedules = fc.noBias(
  weighted(
    [6, scheduleWith(false, false)],
    [10, scheduleWith(true, false)],
    [2, scheduleWith(false, true)],
    [2, scheduleWith(true, true)],
  ),
);

/**
 * A prompt of slow payments, two cancels in quick succession, and the deaths of their plugin. Other
 * schedules seldom bring a retry an unknown outcome, or a cancel in the middle of a cleanup.
 */
const interruptedPayments = record({
  depth: fc.nat(1),
  after: fc.constantFrom(40, 70, 100, 1000, 1000),
  faults: faultsOf(["a"], ["kill"]),
  seed,
}).map(({ depth, after, ...step }): Schedule => {
  const pay: Call = { plugin: "a", kind: "pay", shared: false, ms: 40 };
  const prompt: Request = {
    type: "prompt",
    rounds: [[pay, pay, pay]],
    depth,
    abortAfter: undefined,
  };
  const acts: ClientAction[] = [
    { client: 0, session: "s", after: 0, request: prompt },
    { client: 0, session: "s", after, request: { type: "cancel" } },
    { client: 1, session: "s", after: 0, request: { type: "cancel" } },
  ];
  return { chart: true, crowded: false, tidy: false, steps: [{ ...step, acts }] };
});

export const patternSchedules = fc
  .noBias(
    weighted(
      [3, scheduleWith(true, false, true)],
      [1, scheduleWith(true, true, true)],
      [1, interruptedPayments],
    ),
  )
  .map((schedule): Schedule => ({ ...schedule, patterns: true }));

/** Payments that are reconciled or settled, among the other requests, with most faults aimed at their plugins. */
function unknownOutcomesWith(chart: boolean): fc.Arbitrary<Schedule> {
  const call = callOf("wire", "wire", "drop", "late", "pay", "pay", "pay", "relay");
  const calls = fc.array(call, { minLength: 1, maxLength: 3 });
  const prompt = record({
    type: type("prompt"),
    rounds: fc.array(calls, { minLength: 1, maxLength: 2 }),
    depth: fc.nat(chart ? 1 : 0),
    abortAfter,
  });
  const request = weighted<Request>(
    [1, prompt],
    [3, record({ type: type("settle") })],
    [3, requestOf(chart, false)],
  );
  const actionOf = (request: fc.Arbitrary<Request>): fc.Arbitrary<ClientAction> =>
    record({
      client: fc.nat(1),
      session: type("s", "s", "s", "s", "copy"),
      after: weighted([1, fc.constant(0)], [2, effects], [2, fc.constant(1000)]),
      request,
    });
  const actions = (minLength: number) => fc.array(actionOf(request), { minLength, maxLength: 3 });
  const opening = fc.tuple(actionOf(prompt), actions(0)).map(([act, rest]) => [act, ...rest]);
  const deaths = fc
    .tuple(faultsOf([...plugins, "all"], ["kill"], 2), faults)
    .map((both) => both.flat());
  const stepOf = (acts: fc.Arbitrary<ClientAction[]>) => record({ acts, faults: deaths, seed });
  return record({
    chart: fc.constant(chart),
    crowded: fc.constant(false),
    waits: oneIn(4).map((tells) => !tells),
    steps: fc
      .tuple(stepOf(opening), fc.array(stepOf(actions(1)), { maxLength: 2 }))
      .map(([step, rest]) => [step, ...rest]),
    tidy: oneIn(6),
  });
}

export const unknownOutcomeSchedules = fc.noBias(
  fc.oneof(unknownOutcomesWith(false), unknownOutcomesWith(true)),
);
