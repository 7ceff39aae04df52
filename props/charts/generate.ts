// Generates statecharts as plain data, with a script of what happens to each. A number that names a
// state or an actor is taken modulo how many there are, so every value is a valid chart, however shrunk.
import fc from "fast-check";
import { record } from "../calculus/schedule.ts";

export type Action =
  | { type: "log" | "count" | "emit" }
  | { type: "raise"; event: string; delay?: number; id?: string }
  | { type: "cancel"; id: string }
  | {
      type: "send";
      to: "self" | "parent" | "given parent" | "invoked" | "spawned" | "sender";
      nth: number;
      event: string;
      delay?: number;
    }
  | { type: "spawn"; src: number; how: "assign" | "action"; hasId: boolean }
  | { type: "stop"; nth: number };

/** With a `guard`, the transition is taken unless the context's count is a multiple of that. */
export type Transition = { target?: number; reenter: boolean; guard?: number; actions: Action[] };

export type Invoke = { src: number; hasId: boolean; onDone?: Transition; onError?: Transition };

export interface State {
  kind: "plain" | "parallel" | "final";
  history?: "shallow" | "deep";
  children: State[];
  entry: Action[];
  exit: Action[];
  on: [event: string, Transition][];
  after: [delay: number, Transition][];
  always?: Transition;
  onDone?: Transition;
  invoke: Invoke[];
}

/** A machine can run the machines after it in the chart's list, and a promise. */
export type Machine = { root: State; hasOutput: boolean };

/** After a step that `reloads`, the machines are built anew, as a new process would build them. */
export type Step = { reloads: boolean } & (
  | { type: "event"; event: string }
  | { type: "timer" }
  | { type: "promise"; nth: number; fails: boolean }
);

export type Case = { machines: Machine[]; steps: Step[] };

const one = <const T>(...values: T[]): fc.Arbitrary<T> => fc.constantFrom(...values);
const oneIn = (n: number): fc.Arbitrary<boolean> => fc.nat(n - 1).map((i) => i === n - 1);
const upTo = <T>(maxLength: number, each: fc.Arbitrary<T>): fc.Arbitrary<T[]> =>
  fc.array(each, { maxLength });
const weighted = <T>(...choices: [number, fc.Arbitrary<T>][]): fc.Arbitrary<T> =>
  fc.oneof(...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const rarely = <T>(n: number, each: fc.Arbitrary<T>): fc.Arbitrary<T | undefined> =>
  weighted<T | undefined>([n - 1, fc.constant(undefined)], [1, each]);
const mostly = <T>(n: number, each: fc.Arbitrary<T>): fc.Arbitrary<T | undefined> =>
  weighted<T | undefined>([1, fc.constant(undefined)], [n - 1, each]);

const nth = fc.nat(23);
const event = one("a", "b", "c.d");
/** A machine that is sent "throw" throws. */
const sent = weighted<string>([24, event], [1, one("throw")]);
const delay = one(0, 10, 10, 20, 30);
const timerId = one("t", "t", "u");
const recipient = one(
  "self",
  "parent",
  "parent",
  "given parent",
  "invoked",
  "invoked",
  "spawned",
  "sender",
);

const actions = upTo(
  2,
  weighted<Action>(
    [6, record({ type: one("log", "log", "count", "emit") })],
    [2, record({ type: one("raise"), event })],
    [2, record({ type: one("raise"), event, delay, id: mostly(3, timerId) })],
    [1, record({ type: one("cancel"), id: timerId })],
    [6, record({ type: one("send"), to: recipient, nth, event: sent, delay: rarely(4, delay) })],
    [
      1,
      record({ type: one("spawn"), src: nth, how: one("assign", "action"), hasId: fc.boolean() }),
    ],
    [1, record({ type: one("stop"), nth })],
  ),
);

const transition: fc.Arbitrary<Transition> = record({
  target: mostly(4, nth),
  reenter: oneIn(5),
  guard: rarely(3, one(2, 3)),
  actions,
});

const invoke = record({
  src: nth,
  hasId: fc.boolean(),
  onDone: mostly(4, transition),
  onError: mostly(8, transition),
});

function stateOf(depth: number, least = 0): fc.Arbitrary<State> {
  const children = (): fc.Arbitrary<State[]> =>
    fc.array(stateOf(depth - 1), { minLength: 2, maxLength: 3 });
  const none = fc.constant<State[]>([]);
  return record({
    kind: one("plain", "plain", "plain", "plain", "parallel", "parallel", "final"),
    history: rarely(2, one("shallow", "deep")),
    children: depth === 0 ? none : weighted([least > 0 ? 0 : 3, none], [2, children()]),
    entry: actions,
    exit: actions,
    on: upTo(3, fc.tuple(one("a", "b", "c.d", "a", "b", "c.*", "*"), transition)),
    after: rarely(4, upTo(2, fc.tuple(delay, transition))).map((each) => each ?? []),
    always: rarely(8, transition),
    onDone: mostly(2, transition),
    invoke: rarely(3, upTo(2, invoke)).map((each) => each ?? []),
  });
}

const machineOf = (depth: number): fc.Arbitrary<Machine> =>
  record({ root: stateOf(depth, 1), hasOutput: fc.boolean() });

const reloads = oneIn(8);
const step = weighted<Step>(
  [4, record({ type: one("event"), event, reloads })],
  [3, record({ type: one("timer"), reloads })],
  [1, record({ type: one("promise"), nth, fails: oneIn(3), reloads })],
);

export const cases: fc.Arbitrary<Case> = fc.noBias(
  record({
    machines: fc.tuple(machineOf(3), machineOf(2), machineOf(1)),
    steps: fc.array(step, { minLength: 1, maxLength: 16, size: "max" }),
  }),
);
