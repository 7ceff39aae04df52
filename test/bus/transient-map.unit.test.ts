import { expect, test } from "vitest";
import { TransientMap } from "../../protocol/async/transient-map.ts";

test("the items that stay are kept in order while many others come and go", () => {
  const map = new TransientMap();
  const first = map.view();
  for (let n = 0; n < 10_000; n += 1) {
    map.set(n, -n);
    if (n % 3000 !== 1) map.delete(n);
  }
  expect([...map.view()]).toEqual([1, 3001, 6001, 9001].map((n) => [n, -n]));
  expect(map.view()).not.toBe(first);
});
