// A tool must not be able to tell its draft from a plain copy of the state. The same random
// operations are made on both, over several calls, and every answer and result is compared.
import fc from "fast-check";
import { expect, test } from "vitest";
import { toJson } from "../../protocol/json.ts";
import { applyPatches, Patcher } from "../../store/chart/patch.ts";
import { FootprintRecorder } from "../../store/plugin/footprint.ts";
import { covers, keysOfPatches, stateKey } from "../../store/plugin/keys.ts";
import { ChunkedObject, plainOf } from "../../store/state/chunked.ts";
import { Draft } from "../../store/state/draft.ts";
import { viewOf } from "../../store/state/view.ts";
import { runsOf } from "../support/search.ts";

const text = JSON.stringify;
const copy = (value) => JSON.parse(text(value));
const isContainer = (value) => typeof value === "object" && value !== null;
const range = (length) => Array.from({ length }, (_, n) => n);
const numRuns = process.env.LOGOS_LONG ? 50_000 : runsOf(1500, 400);

const key = fc.constantFrom("a", "b", "c", "k3", "constructor", "toString", "length", "7", "10");
const wide = fc
  .tuple(fc.constantFrom(20, 20, 70, 300), fc.nat(3))
  .map(([size, kind]) =>
    kind < 3
      ? range(size).map((n) => [{ n }, n % 3, `${n}`][kind])
      : Object.fromEntries(range(size).map((n) => [n % 5 ? `k${n}` : n, { n }])),
  );
const { json } = fc.letrec((tie) => ({
  json: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(null, 0, 1, "x"),
    fc.array(tie("json"), { maxLength: 5 }),
    fc.dictionary(key, tie("json"), { noNullPrototype: true, maxKeys: 5 }),
  ),
}));

/** Each operation gets a container and some random arguments. `other` is any part of the state. */
const onLists = {
  push: (list, { value }) => list.push(value, 1),
  pop: (list) => list.pop(),
  shift: (list) => list.shift(),
  unshift: (list, { value }) => list.unshift(value, 0),
  splice: (list, { i, j, value }) => list.splice(...[i - 4, j - 1, value].slice(0, (i + j) % 4)),
  set: (list, { i, value }) => (list[i] = value),
  alias: (list, { i, other }) => (list[i] = other),
  remove: (list, { i }) => delete list[i],
  resize: (list, { i }) => (list.length = i),
  move: (list, { i, j }) => list.splice(j, 0, ...list.splice(i, 1)),
  reverse: (list) => list.reverse(),
  sort: (list) => list.sort((a, b) => `${text(a)}`.localeCompare(`${text(b)}`)),
  fill: (list, { i, j, value }) => list.fill(value, i, j),
  copyWithin: (list, { i, j }) => list.copyWithin(i, j),
  scatter: (list, { i }) => range(list.length >> 1).map((n) => list.splice(n * 2, i % 2, n)),
  look: (list, { i, other }) => [Object.keys(list), i in list, list.indexOf(other), list.at(-1)],
};
const onObjects = {
  set: (object, { key, value }) => (object[key] = value),
  clear: (object, { key }) => (object[key] = undefined),
  alias: (object, { key, other }) => (object[key] = other),
  remove: (object, { key }) => delete object[key],
  removeNth: (object, { i }) => delete object[Object.keys(object).at(i - 4)],
  moveLast(object, { i }) {
    for (const [key, value] of Object.entries(object).slice(i - 4, i - 2 || undefined)) {
      delete object[key];
      object[key] = value;
    }
  },
  look: (object, { key }) => [Object.keys(object), key in object, typeof object[key]],
};
/** Each of these operations returns a new list, which is assigned in place of the old one. */
const newLists = {
  filter: (list, { i, j }) => list.filter((_, n) => n % (i + 2) !== j),
  slice: (list, { i }) => list.slice(i - 3),
  rotate: (list, { value }) => [...list.slice(1), value],
  map: (list, { i }) => list.map((item, n) => (n === i ? { ...item, a: i } : item)),
  other: (_, { other }) => other,
};
const newObjects = {
  spread: (object, { key, value }) => ({ ...object, [key]: value }),
  prepend: (object, { key, value }) => ({ [key]: value, ...object }),
  filter: (object, { i }) =>
    Object.fromEntries(Object.entries(object).filter((_, n) => n % 5 !== i)),
  other: (_, { other }) => other,
};

const path = fc.array(fc.nat(7), { maxLength: 3 });
const operation = fc.record({
  ...{ path, otherPath: path, key, value: json, i: fc.nat(8), j: fc.nat(5) },
  nth: fc.noBias(fc.nat(1000)),
});

/** Goes along the path for as long as it leads to containers. */
function follow(holder, steps) {
  let [parent, at] = [holder, "value"];
  for (const step of steps) {
    const node = parent[at];
    const keys = Object.keys(node);
    const next = keys[step % keys.length];
    if (next === undefined || !isContainer(node[next])) break;
    [parent, at] = [node, next];
  }
  return { parent, at, node: parent[at] };
}

const holds = (outer, inner) =>
  outer === inner ||
  (isContainer(outer) && Object.values(outer).some((each) => holds(each, inner)));

function perform(holder, { path, otherPath, nth, ...given }) {
  const { parent, at, node } = follow(holder, path);
  const found = follow(holder, otherPath).node;
  const other = holds(found, node) ? {} : found;
  const args = { ...given, value: copy(given.value), other };
  const [inPlace, anew] = Array.isArray(node) ? [onLists, newLists] : [onObjects, newObjects];
  const operations = [
    ...Object.values(inPlace),
    ...Object.values(anew).map((make) => () => Reflect.set(parent, at, make(node, args))),
  ];
  return text(operations[nth % operations.length](node, args));
}

/** Lists the keys of the places at which two values differ. */
function differences(a, b, at = []) {
  if (!isContainer(a) || !isContainer(b) || Array.isArray(a) !== Array.isArray(b))
    return a === b ? [] : [stateKey("", at)];
  const own = (value, key) => (Object.hasOwn(value, key) ? value[key] : undefined);
  const keys = new Set([...Object.keys(a), ...Object.keys(b)]);
  return [...keys].flatMap((key) => differences(own(a, key), own(b, key), [...at, key]));
}

test("a draft acts as a plain copy does, no commit changes an earlier state, and undo gives it back", () => {
  const state = fc.record({ a: fc.oneof(json, wide), b: json, c: fc.oneof(json, wide) });
  const calls = fc.array(fc.array(operation, { maxLength: 8 }), { minLength: 1, maxLength: 4 });
  const property = fc.property(state, calls, fc.constantFrom(0, 3, 256), (first, calls, width) => {
    const patcher = new Patcher(width);
    let current = patcher.apply(null, [["=", [], copy(first)]]);
    let expected = text(first);
    const history = [];
    for (const operations of calls) {
      const [draft, plain] = [new Draft(current), { value: JSON.parse(expected) }];
      for (const each of operations) expect(perform(draft, each)).toBe(perform(plain, each));
      const patch = copy(draft.finish("state"));
      const recorder = new FootprintRecorder("", true);
      const next = patcher.apply(current, patch, recorder.watch);
      patcher.freeze();
      const { inverse, wrote = keysOfPatches("", inverse) } = recorder.footprint();
      history.push({ state: current, was: expected, inverse: copy(inverse) });

      const [before, after] = [JSON.parse(expected), toJson(plain.value, "state")];
      [current, expected] = [next, text(after)];
      expect(text(viewOf(current))).toBe(expected);
      const missed = differences(before, after).filter((key) => !wrote.some((w) => covers(w, key)));
      expect(missed).toEqual([]);
      expect(text(applyPatches(before, patch))).toBe(expected);
    }
    for (const { state, was, inverse } of history.reverse()) {
      current = patcher.apply(current, inverse);
      patcher.freeze();
      expect([text(plainOf(current)), text(plainOf(state))]).toEqual([was, was]);
    }
  });
  fc.assert(property, { seed: 1, numRuns });
});

test("keys that are put back again and again at one place of a wide object stay in order", () => {
  const keys = range(5000).map((n) => `k${n}`);
  let object = ChunkedObject.of(Object.fromEntries(keys.map((key) => [key, 0])));
  for (const n of range(120)) {
    keys.splice(2500, 0, `new${n}`);
    object = object.with(`new${n}`, 0, 2500);
  }
  for (const key of keys.splice(10, 2400)) object = object.without(key);
  expect(keys.map((key) => object.indexOf(key))).toEqual(range(keys.length));
  expect(object.keys()).toEqual(keys);
});
