import fc from "fast-check";
import { expect, test } from "vitest";
import { applyPatches, diff, inverseOf, Patcher } from "../../store/chart/patch.ts";
import { Draft } from "../../store/state/draft.ts";

const key = fc.constantFrom("a", "b", "c", "constructor", "prototype", "toString", "length", "7");
const { json } = fc.letrec((tie) => ({
  json: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(null, 0, 1, "x"),
    fc.array(tie("json"), { maxLength: 4 }),
    fc.dictionary(key, tie("json"), { noNullPrototype: true }),
  ),
}));
const edit = fc.record({
  path: fc.array(key, { maxLength: 3 }),
  remove: fc.boolean(),
  value: json,
});

/** Goes as far along the path as it can, and changes what it finds there. */
function change(root, { path, remove, value }) {
  let node = root;
  for (const [depth, step] of path.entries()) {
    const at = Array.isArray(node) ? step.length % (node.length || 1) : step;
    const child = Object.hasOwn(node, at) && node[at];
    if (child && typeof child === "object" && depth < path.length - 1) node = child;
    else if (Array.isArray(node))
      return node.splice(at, remove ? 1 : 0, ...(remove ? [] : [structuredClone(value)]));
    else return remove ? delete node[at] : Object.assign(node, { [at]: structuredClone(value) });
  }
}

const text = JSON.stringify;
const stored = (patches) => JSON.parse(text(patches));

test("a draft's patches give what the tool made, and their inverse gives what it was given", () => {
  const state = fc.dictionary(key, json, { noNullPrototype: true });
  const property = fc.property(state, fc.array(edit, { maxLength: 6 }), (first, edits) => {
    const before = applyPatches(null, [["=", [], structuredClone(first)]]);
    const [draft, plain] = [new Draft(before), structuredClone(first)];
    for (const each of edits) for (const root of [draft.value, plain]) change(root, each);
    const [patcher, inverse] = [new Patcher(), []];
    const after = patcher.apply(before, stored(draft.finish("state")), (target, patch) =>
      inverse.unshift(...inverseOf(target, patch, true)),
    );
    patcher.freeze();
    expect(text(applyPatches(after, stored(inverse)))).toBe(text(first));
    expect(text(applyPatches(before, stored(diff(before, plain))))).toBe(text(plain));
    expect(diff(after, plain)).toEqual([]);
    expect(diff(applyPatches(after, stored(diff(after, before))), first)).toEqual([]);
    expect(text(after)).toBe(text(plain));
    expect(text(before)).toBe(text(first));
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
});

test("a key that is put back goes where it was", () => {
  const [before, after] = [
    { ann: 1, bob: 2, cy: 3, di: 4 },
    { bob: 2, di: 4, ed: 5 },
  ];
  expect(text(applyPatches(after, diff(after, before)))).toBe(text(before));
});

test("a key that is deleted and set again goes last, even with the value that it had", () => {
  const before = applyPatches(null, [["=", [], { cache: { a: 1, b: 2, c: 3 } }]]);
  const draft = new Draft(before);
  delete draft.value.cache.a;
  draft.value.cache.d = 4;
  draft.value.cache.a = 1;
  const after = applyPatches(before, stored(draft.finish("state")));
  expect(Object.keys(after.cache)).toEqual(["b", "c", "d", "a"]);
});

const keyed = (keys) => Object.fromEntries([...keys].map((key) => [key, { key }]));

test("a diff moves as few keys as it can, and replaces an object that was shuffled", () => {
  const before = keyed("abcdef");
  const moved = (after) => diff(before, after).flatMap(([op, path]) => (op === "+" ? path : []));
  expect(moved(keyed("fabcde"))).toEqual(["f"]);
  expect(moved(keyed("bcdefa"))).toEqual(["a"]);
  expect(moved(keyed("eacdfb"))).toEqual(["e", "b"]);

  // Each move costs a pass over the object when it is applied.
  const names = Array.from({ length: 1000 }, (_, i) => `row${i}`);
  const reversed = keyed(names.toReversed());
  const patches = diff(keyed(names), reversed);
  expect(patches).toHaveLength(1);
  expect(text(applyPatches(keyed(names), patches))).toBe(text(reversed));
});

test("a key that is changed and moved has its value stored once", () => {
  const draft = new Draft(applyPatches(null, [["=", [], keyed("ab")]]));
  delete draft.value.a;
  draft.value.a = "new";
  expect(draft.finish("state")).toEqual([
    ["-", ["a"]],
    ["+", ["a"], "new"],
  ]);
});
