import { inspect, types } from "node:util";
import { expect, test } from "vitest";
import { Patcher } from "../../store/chart/patch.ts";
import { FootprintRecorder } from "../../store/plugin/footprint.ts";
import { keysOfPatches } from "../../store/plugin/keys.ts";
import { maxPlainWidth, plainOf } from "../../store/state/chunked.ts";
import { Draft } from "../../store/state/draft.ts";
import { viewOf } from "../../store/state/view.ts";
import { callingModel, makeCalls, pluginText, project } from "../support/project.ts";

const size = 1000;

/** Returns a state whose wide parts have been changed once, and so are chunked. */
function committed() {
  const list = Array.from({ length: size }, (_, id) => ({ id, note: "x".repeat(40) }));
  const rows = Object.fromEntries(list.map((row) => [`r${row.id}`, { ...row }]));
  const patcher = new Patcher(maxPlainWidth);
  const state = patcher.apply(
    { list, rows, bits: list.map(({ id }) => id % 2), small: [1, 2, 3] },
    [
      ["=", ["list", 0, "id"], 0],
      ["=", ["rows", "r0", "id"], 0],
    ],
  );
  patcher.freeze();
  return state;
}

function patchOf(change, base = committed()) {
  const draft = new Draft(base);
  change(draft.value, draft);
  return draft.finish("ctx.state");
}

test.each([
  [(s) => s.list.shift(), ["-", ["list", 0]]],
  [(s) => s.list.pop(), ["-", ["list", size - 1]]],
  [(s) => s.list.unshift(1), ["+", ["list", 0], 1]],
  [(s) => s.list.push(1), ["+", ["list", size], 1]],
  [(s) => s.list.splice(500, 1), ["-", ["list", 500]]],
  [(s) => s.list.splice(500, 0, 1), ["+", ["list", 500], 1]],
  [(s) => (s.list[7].id = -1), ["=", ["list", 7, "id"], -1]],
  [(s) => delete s.rows.r7, ["-", ["rows", "r7"]]],
  [(s) => (s.list = s.list.slice(1)), ["-", ["list", 0]]],
  [(s) => (s.bits = s.bits.slice(1)), ["-", ["bits", 0]]],
  [(s) => (s.list = [1, ...s.list]), ["+", ["list", 0], 1]],
  [(s) => (s.list = s.list.filter(({ id }) => id !== 7)), ["-", ["list", 7]]],
  [
    (s) => (s.list = s.list.map((row) => (row.id === 7 ? { ...row, id: -1 } : row))),
    ["=", ["list", 7, "id"], -1],
  ],
  [(s, draft) => (draft.value = { ...s, n: 1 }), ["+", ["n"], 1]],
  [(s) => (s.list.length = 0), ["=", ["list"], []]],
])("%s records one patch", (change, patch) => {
  expect(patchOf(change)).toEqual([patch]);
});

test("a call that keeps a list's length writes only the items that it changed", () => {
  const keysOf = (change) => {
    const [base, recorder] = [committed(), new FootprintRecorder("", true)];
    new Patcher(maxPlainWidth).apply(base, patchOf(change, base), recorder.watch);
    return keysOfPatches("", recorder.footprint().inverse).sort();
  };
  expect(keysOf(({ list }) => ([list[1], list[2]] = [list[2], list[1]]))).toEqual([
    "state//list/1/id",
    "state//list/2/id",
  ]);
  expect(keysOf((s) => (s.small = s.small.map((n) => n + 1)))).toHaveLength(3);
  expect(keysOf((s) => s.list.shift())).toEqual(["state//list"]);
});

test.each([
  [(s) => (s.list[3].id = NaN), "ctx.state.list.3.id is not JSON: found NaN."],
  [(s) => s.list.push(new Map()), "ctx.state.list.1000 is not JSON: found a value of type Map."],
  [(s) => (s.small = [...s.small, 1n]), "ctx.state.small is not JSON: found a bigint at 3."],
  [(s) => (s.rows.r1.self = s.rows.r1), "ctx.state.rows.r1.self is not JSON: found a circular"],
  [(s) => (s.rows = { ...s.rows, ["__proto__"]: 1 }), 'found the key "__proto__"'],
  [(s) => Object.assign(s.rows, { ["__proto__"]: {} }), "Object.setPrototypeOf() cannot be used"],
  [(s) => (s.list.name = 1), 'cannot have the key "name"'],
])("%s is refused", (change, message) => {
  expect(() => patchOf(change)).toThrow(message);
});

test("a draft cannot be used once it has ended", () => {
  let kept;
  patchOf((s) => (kept = s.list));
  expect(() => kept.push(1)).toThrow("only until its call has ended");
});

test("a view reads, prints and refuses changes as frozen JSON does", () => {
  const outcome = (use, state) => {
    try {
      return use(state);
    } catch (error) {
      return error.message;
    }
  };
  for (const use of [
    (s) => [s.list.length, s.list[5], s.list[size], s.list.at(-1), s.list.slice(2, 4), 5 in s.list],
    (s) => [s.rows.r5, s.rows.none, "r5" in s.rows, Object.hasOwn(s.rows, "constructor")],
    (s) => [Array.isArray(s.list), s.list.indexOf(s.list[5]), [...s.list], Object.entries(s.rows)],
    (s) => [s, s.list, s.rows, s.list[0]].map(Object.isFrozen),
    (s) => inspect(s),
    (s) => s.list.push(1),
    (s) => s.list.shift(),
    (s) => (s.rows.r1 = 1),
    (s) => (s.rows.r0.id = 1),
    (s) => delete s.rows.r1,
  ])
    expect(outcome(use, viewOf(committed()))).toEqual(outcome(use, plainOf(committed())));
});

test("a wide part is a proxy until it has been scanned, and plain JSON after that", () => {
  const state = committed();
  const proxies = () => [viewOf(state).rows, viewOf(state).list].map(types.isProxy);
  const { rows, list } = viewOf(state);
  expect([rows.r5.id, list[5].id, proxies()]).toEqual([5, 5, [true, true]]);
  Object.keys(rows);
  for (let i = 0; i < list.length; i += 1) expect(list[i].id).toBe(i);
  expect(proxies()).toEqual([false, false]);
  expect(viewOf(state)).toBe(viewOf(state));
});

test("a wide state outlasts a failed call, an undo and a restart, and can be cloned by a read", async () => {
  const plugin = pluginText(`state: { rows: {} }, tools: {
    fill: { effect: "state", run(_, { state }) { for (let n = 0; n < 300; n++) state.rows["r" + n] = n; } },
    drop: { effect: "state", run({ key, fail }, { state }) { delete state.rows[key]; if (fail) throw new Error("no"); } },
    during: { effect: "read", async run(args, { state, call }) { await call("drop", args); return state.rows[args.key]; } },
    keys: { effect: "read", run: (_, ctx) => Object.keys(structuredClone(ctx.state).rows).slice(0, 4) },
  }`);
  const app = project({ model: callingModel, plugins: { p: "p.mjs" } }, { "p.mjs": plugin });
  const first = await app.start();
  await first.call("fill", {});
  await first.call("drop", { key: "r0" });
  expect(await first.call("during", { key: "r1" })).toBe(1);
  await expect(first.call("drop", { key: "r2", fail: true })).rejects.toThrow("no");
  await makeCalls(first.session("s"), ["keys", {}]);
  const { seq } = await first.session("s").snapshot();
  await makeCalls(first.session("s"), ["drop", { key: "r3" }]);
  expect(await first.call("keys", {})).toEqual(["r2", "r4", "r5", "r6"]);
  await first.session("s").undo({ to: seq });
  await first.close();
  expect(await (await app.start()).call("keys", {})).toEqual(["r2", "r3", "r4", "r5"]);
});
