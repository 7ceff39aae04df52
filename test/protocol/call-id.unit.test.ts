import { expect, test } from "vitest";
import {
  callIdPattern,
  mintCallId,
  nestedCallId,
  originOf,
  rootCallOf,
  uniqueId,
} from "../../protocol/call-id.ts";

test("a nested call's id leads back to the call that it was made beneath", () => {
  const caller = uniqueId();
  const root = mintCallId(caller, 12);
  const nested = nestedCallId(nestedCallId(root, "order", 1), "pay", 2);
  expect([originOf(root), originOf(nested)]).toEqual([
    { caller, seq: 12, depth: 0 },
    { caller, seq: 12, depth: 2 },
  ]);
  for (const id of [root, nested]) {
    expect(id).toMatch(callIdPattern);
    expect(rootCallOf(id)).toBe(root);
  }
});

test("unique ids differ, and can name files on a disk that ignores case", () => {
  const ids = new Set(Array.from({ length: 1000 }, uniqueId));
  expect(ids.size).toBe(1000);
  for (const id of ids) expect(id).toMatch(/^[a-z\d]{16}$/);
});
