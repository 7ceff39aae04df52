// Each test names an internal of XState that actors/chart/xstate-adapter.ts relies on. If one fails
// after an upgrade, mend the adapter, and check that stored charts still mean the same.
import { readFileSync } from "node:fs";
import { expect, test, vi } from "vitest";
import * as x from "xstate";
import {
  initEvent,
  isNested,
  isPromiseLogic,
  limitMicrosteps,
  PureScope,
  parentSession,
  parseCompoundGuard,
  parseInlineSrc,
  referencesIn,
} from "../../actors/chart/xstate-adapter.ts";
import { isAfter } from "../../store/chart/persisted-chart.ts";

const work = x.fromPromise(async () => 1);
const start = (machine) => new PureScope(machine).start(undefined);
const chartOf = ({ snapshot, spawned }) => ({
  snapshot,
  actors: Object.fromEntries(spawned.map(({ id, src }) => [id, { src, call: "c" }])),
});
const placeOf = (id, chart?, parent?) => ({
  self: { id, path: [] },
  parent,
  find: (address) => chart && { ...address, record: chart.actors[address.id] },
});
const send = (machine, event) => new PureScope(machine).transition(chartOf(start(machine)), event);

test("only patch versions of XState are accepted", () => {
  const { dependencies } = JSON.parse(readFileSync(new URL("../../package.json", import.meta.url)));
  expect(dependencies.xstate).toMatch(/^~/);
});

test("a hand-made actor scope collects actions, and runs neither them nor actors", () => {
  const [action, run] = [vi.fn(), vi.fn()];
  const machine = x.setup({ actors: { work: x.fromPromise(run) } }).createMachine({
    context: { n: 1 },
    entry: [action, "missing"],
    invoke: { id: "w", src: "work", input: 7 },
  });
  const { spawned, actions, contextKeys } = start(machine);
  expect([spawned, contextKeys]).toEqual([[{ id: "w", src: "work", input: 7 }], ["n"]]);
  expect([action.mock.calls, run.mock.calls]).toEqual([[], []]);
  expect(actions[1]).toEqual({ type: "custom", name: "missing", run: undefined });
  actions[0].run();
  expect(action).toHaveBeenCalledOnce();
});

test("the built-in actions have the types and the params that are read", () => {
  const actions = [
    x.raise({ type: "now" }),
    x.raise({ type: "later" }, { id: "t", delay: 5 }),
    x.sendTo("w", { type: "hello" }),
    x.cancel("t"),
    x.emit({ type: "said" }),
    x.stopChild("w"),
  ];
  const machine = x
    .setup({ actors: { work } })
    .createMachine({ invoke: { id: "w", src: "work" }, on: { go: { actions } } });
  expect(send(machine, { type: "go" })).toMatchObject({
    actions: [
      { type: "send", event: { type: "later" }, id: "t", delay: 5, to: { path: [] } },
      { type: "send", event: { type: "hello" }, to: { id: "w", path: ["w"] } },
      { type: "cancelTimer", id: "t" },
      { type: "emit", event: { type: "said" } },
      { type: "stop", to: { id: "w" } },
    ],
    ignored: ["now"],
  });
});

test("a reference to an actor is stored under a known key, and revived", () => {
  const machine = x.setup({ actors: { work } }).createMachine({
    context: ({ spawn }) => ({ ref: spawn("work", { id: "w" }) }),
    on: { go: { actions: x.sendTo(({ context }) => context.ref, { type: "hello" }) } },
  });
  expect([...referencesIn(start(machine).snapshot.context)]).toEqual(["w"]);
  expect(send(machine, { type: "go" }).actions).toMatchObject([
    { type: "send", to: { id: "w", path: ["w"] } },
  ]);
});

test("each stub has its own id and snapshot, and leaves nothing in the system that all share", () => {
  const look = x.assign({
    seen: ({ context, self, system }) => [self.id, context.ref.getSnapshot(), system.getAll()],
  });
  const machine = x.setup({ actors: { work } }).createMachine({
    context: ({ spawn }) => ({ ref: spawn("work", { id: "w" }) }),
    on: { look: { actions: look }, name: { actions: x.spawnChild("work", { systemId: "s" }) } },
  });
  const chart = chartOf(start(machine));
  chart.actors.w = { src: "work", outcome: { result: 7 } };
  const sendAs = (id, type) =>
    new PureScope(machine, placeOf(id, chart)).transition(chart, { type });
  for (const id of ["a", "b"]) {
    expect(() => sendAs(id, "name")).toThrow(/cannot have a "systemId"/);
    const { seen } = sendAs(id, "look").snapshot.context;
    expect(seen).toEqual([id, { status: "done", output: 7 }, {}]);
  }
});

test("a history state is stored as XState would persist it", () => {
  const machine = x.createMachine({
    initial: "a",
    states: {
      a: { initial: "b", states: { b: {}, h: { type: "history" } }, on: { go: "c" } },
      c: {},
    },
  });
  const actor = x.createActor(machine).start();
  actor.send({ type: "go" });
  const { historyValue } = send(machine, { type: "go" }).snapshot;
  expect(historyValue).toEqual({ "(machine).a.h": [{ id: "(machine).a.b" }] });
  expect(historyValue).toEqual(actor.getPersistedSnapshot().historyValue);
});

test("getTransitionData counts an empty transition, and respects guards", () => {
  const machine = x.createMachine({ on: { empty: {}, barred: { guard: () => false } } });
  const accepts = (type) => new PureScope(machine).accepts(chartOf(start(machine)), { type });
  expect(["empty", "barred", "other"].map(accepts)).toEqual([true, false, false]);
});

test("the init event takes the eventless transitions of a restored snapshot", () => {
  const machine = x.createMachine({ initial: "a", states: { a: {}, b: { always: "c" }, c: {} } });
  const chart = chartOf(start(machine));
  chart.snapshot.value = "b";
  expect(new PureScope(machine).transition(chart, initEvent).snapshot.value).toBe("c");
});

test("the names that XState makes up, which charts store, keep their form", () => {
  const machine = x.createMachine({
    id: "m",
    initial: "a",
    states: { a: { invoke: [{ src: work }, { src: work }], after: { 5: "b" } }, b: {} },
  });
  const { spawned, actions } = start(machine);
  expect(parseInlineSrc(spawned[1].src)).toEqual({ stateId: "m.a", index: 1 });
  expect([actions[0].id, isAfter(actions[0].id)]).toEqual(["xstate.after.5.m.a", true]);
});

test("only a promise actor answers the probe", () => {
  const others = [x.fromCallback(() => {}), x.fromTransition((state) => state, 0)];
  expect([work, ...others].map(isPromiseLogic)).toEqual([true, false, false]);
});

test("maxIterations ends an eventless loop", () => {
  const count = x.assign({ n: ({ context }) => context.n + 1 });
  const machine = x.createMachine({
    context: { n: 0 },
    initial: "a",
    states: {
      a: { on: { go: "b" } },
      b: { always: { guard: ({ context }) => context.n < 50, actions: count } },
    },
  });
  expect(send(machine, { type: "go" }).snapshot.context).toEqual({ n: 50 });
  limitMicrosteps(machine, 10);
  expect(() => send(machine, { type: "go" })).toThrow(/loop/i);
});

test("a compound guard shows its operator and its operands", () => {
  expect(parseCompoundGuard(x.or(["a", "b"]))).toEqual({ operator: "or", guards: ["a", "b"] });
  expect(parseCompoundGuard(x.not("a"))).toEqual({ operator: "not", guards: ["a"] });
});

test("a machine is nested if its `_parent` is another machine, and not a session", () => {
  const machine = x.createMachine({ context: ({ self }) => ({ nested: isNested(self) }) });
  const under = (parent) =>
    new PureScope(machine, placeOf("m", undefined, parent)).start().snapshot.context.nested;
  expect([undefined, parentSession, { id: "outer" }].map(under)).toEqual([false, false, true]);
});

test("history is restored for a state whose id has a dot in it", () => {
  const machine = x.createMachine({
    id: "v1.2",
    initial: "a",
    states: {
      a: { initial: "b", states: { b: {}, c: {}, h: { type: "history" } } },
      d: { on: { back: "a.h" } },
    },
  });
  const chart = chartOf(start(machine));
  Object.assign(chart.snapshot, { value: "d", historyValue: { "v1.2.a.h": [{ id: "v1.2.a.c" }] } });
  expect(new PureScope(machine).transition(chart, { type: "back" }).snapshot.value).toEqual({
    a: "c",
  });
});
