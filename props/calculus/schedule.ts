// The generators of schedules for the calculus's properties. A schedule is a list of steps, and
// each step makes some calls, a turn and a change at the same time, under some faults.
import fc from "fast-check";
import type { PluginVersion } from "./component.ts";

export const names = ["a", "b", "c"] as const;
export type Name = (typeof names)[number];
export const sessions = ["s", "t"] as const;
export type Session = (typeof sessions)[number];
export const keys = ["x", "y", "z", ...sessions] as const;

export type Kind = "get" | "add" | "put" | "ship" | "pay" | "relay";
export type Call = { name: string; kind: Kind; key: string };
export type Turn = { session: string; calls: Call[]; parallel: boolean };

export type Change =
  | { type: "mount"; name: Name; version: PluginVersion; parent?: Name }
  | { type: "swap"; name: Name; version: PluginVersion }
  | { type: "unmount"; name: Name }
  /** Undoes that many of the session's last turns. */
  | { type: "undo"; session: Session; turns: number }
  /** The client leaves, which stops the system, and comes back. */
  | { type: "rejoin" }
  /** Waits long enough for a session's process to exit. */
  | { type: "rest" };

export const targets = ["router", "supervisor", "harness", "all", "model", "observer", ...names];

/**
 * `at` is in hundredths of the step, or of the recovery from the fault before it. The target
 * `actor` is whichever process is about to write at that moment.
 */
export type Fault = { action: Action; target: string; at: number };

/** A power cut has no target: it kills every process, and drops what was not synced. */
type Action = "kill" | "cut" | "stall" | "step clock" | "fail reads" | "fail writes" | "power cut";

/** Everything in a step happens at once. `seed` drives the scheduler from the step's start. */
export type Step = { change?: Change; turn?: Turn; calls: Call[]; faults: Fault[]; seed: number };
export type Schedule = { configured: Name[]; steps: Step[] };

const name = fc.constantFrom(...names);
const version = fc.constantFrom<PluginVersion>(1, 1, 2, 2, 3);
const sometimes = <T>(value: fc.Arbitrary<T>, one: number): fc.Arbitrary<T | undefined> =>
  fc.option(value, { nil: undefined, freq: one });
/**
 * Works as `fc.record` does, but makes plain objects, which are printed more briefly in a failure.
 */
export const record = <T>(fields: { [Key in keyof T]: fc.Arbitrary<T[Key]> }): fc.Arbitrary<T> =>
  fc.record(fields, { noNullPrototype: true }) as fc.Arbitrary<T>;

/**
 * Keeps "c" at version 1. It may be waiting for its need, and a new version would then not show its
 * faults at once.
 */
const limitVersion = <T extends { name: Name; version: PluginVersion }>(change: T): T =>
  change.name === "c" ? { ...change, version: 1 } : change;

export function callOf(kinds: Kind[], among: readonly string[] = names): fc.Arbitrary<Call> {
  return record({
    name: fc.constantFrom(...among),
    kind: fc.constantFrom(...kinds),
    key: fc.constantFrom("x", "x", "y"),
  }).map((call) => (call.kind === "relay" ? { ...call, name: "c" } : call));
}

export const anyCall = callOf(["add", "put", "add", "put", "pay", "relay", "ship", "get"]);

export function turnOf(call: fc.Arbitrary<Call>): fc.Arbitrary<Turn> {
  return record({
    session: fc.constantFrom("s", "s", "t"),
    calls: fc.array(call, { minLength: 1, maxLength: 3 }),
    parallel: fc.boolean(),
  });
}

export const seed = fc.noShrink(fc.integer());

export function faultsOf(
  among: string[] = ["actor", ...targets, "actor", "actor", "actor"],
  actions: Fault["action"][] = ["kill", "kill", "kill", "cut", "stall"],
  maxLength = 3,
): fc.Arbitrary<Fault[]> {
  const fault = record({
    action: fc.constantFrom(...actions),
    target: fc.constantFrom(...among),
    at: fc.noBias(fc.nat(99)),
  });
  return fc.array(fault, { maxLength });
}

export const changes = {
  mount: record({
    type: fc.constant("mount" as const),
    name,
    version,
    parent: fc.oneof(fc.constant(undefined), name),
  }).map(limitVersion),
  swap: record({ type: fc.constant("swap" as const), name, version }).map(limitVersion),
  unmount: record({ type: fc.constant("unmount" as const), name }),
  undo: record({
    type: fc.constant("undo" as const),
    session: fc.constantFrom<Session>("s", "s", "t"),
    turns: fc.constantFrom(9, 1, 2),
  }),
  rejoin: fc.constant({ type: "rejoin" as const }),
  rest: fc.constant({ type: "rest" as const }),
};

const anyChange = fc.oneof(
  { arbitrary: changes.undo, weight: 5 },
  { arbitrary: changes.mount, weight: 5 },
  { arbitrary: changes.swap, weight: 3 },
  { arbitrary: changes.unmount, weight: 3 },
  { arbitrary: changes.rejoin, weight: 1 },
  { arbitrary: changes.rest, weight: 1 },
);

interface ScheduleOptions {
  change?: fc.Arbitrary<Change>;
  call?: fc.Arbitrary<Call>;
  faults?: fc.Arbitrary<Fault[]>;
  minSteps?: number;
  maxSteps?: number;
}

export function scheduleOf(options: ScheduleOptions = {}): fc.Arbitrary<Schedule> {
  const {
    change = anyChange,
    call = anyCall,
    faults = faultsOf(),
    minSteps = 1,
    maxSteps = 5,
  } = options;
  const step = record({
    change: sometimes<Change>(change, 3),
    turn: sometimes(turnOf(call), 3),
    calls: fc.array(call, { maxLength: 2 }),
    faults,
    seed,
  });
  return record({
    configured: fc.constantFrom<Name[]>(["a"], [], ["a", "b", "c"], ["c", "a"], ["b", "a"]),
    steps: fc.array(step.map(withoutClashes), {
      minLength: minSteps,
      maxLength: maxSteps,
      size: "max",
    }),
  });
}

/**
 * Avoids the races for which Logos promises nothing. Each caller that races an undo gets a key of
 * its own, and a client that leaves makes no calls meanwhile.
 */
function withoutClashes({ turn, calls, ...step }: Step): Step {
  if (step.change?.type === "rejoin") return { ...step, calls: [] };
  if (step.change?.type !== "undo") return { ...step, turn, calls };
  const at = (key: string, some: Call[]): Call[] => some.map((call) => ({ ...call, key }));
  return {
    ...step,
    turn: turn && { ...turn, calls: at(turn.session, turn.calls) },
    calls: at("z", calls),
  };
}
