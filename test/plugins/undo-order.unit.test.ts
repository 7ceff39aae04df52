import { expect, test } from "vitest";
import { mergeByCause, type Occurrence } from "../../actors/harness/undo/causal-order.ts";

function occurrence(id, at, links: Partial<Occurrence<string>> = {}): Occurrence<string> {
  return { id, at, item: id, after: [], ...links };
}

test("time decides between streams that nothing links, but never within one stream", async () => {
  const clockSteppedBack = [occurrence("a1", 20), occurrence("a2", 5)];
  const other = [occurrence("b1", 10), occurrence("b2", 30)];
  expect(await mergeByCause([clockSteppedBack, other])).toEqual(["b1", "a1", "a2", "b2"]);
});

test("an effect comes after its cause, though its clock is behind", async () => {
  const streams = [[occurrence("effect", 1, { after: ["cause"] })], [occurrence("cause", 100)]];
  expect(await mergeByCause(streams)).toEqual(["cause", "effect"]);
});

test("a likely link outweighs time, and a certain link outweighs a likely one", async () => {
  const a = occurrence("a", 1, { likelyAfter: ["b"] });
  expect(await mergeByCause([[a], [occurrence("b", 2)]])).toEqual(["b", "a"]);
  expect(await mergeByCause([[a], [occurrence("b", 0, { after: ["a"] })]])).toEqual(["a", "b"]);
});

test("links that form a circle, or lead to an unknown id, lose no item", async () => {
  const streams = [
    [occurrence("a", 2, { after: ["b"] })],
    [occurrence("b", 1, { after: ["a"] })],
    [occurrence("c", 3, { after: ["unknown"] })],
  ];
  expect(await mergeByCause(streams)).toEqual(["c", "b", "a"]);
});
