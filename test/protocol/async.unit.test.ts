import { setImmediate as nextTick } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { backoffMs } from "../../protocol/async/backoff.ts";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";

describe("SerialQueue", () => {
  test("starts a job only when the one before it has ended", async () => {
    const queue = new SerialQueue();
    const log = [];
    const job = (name, ticks) => async () => {
      log.push(`+${name}`);
      for (let n = 0; n < ticks; n += 1) await nextTick();
      log.push(`-${name}`);
      return name;
    };
    const results = await Promise.all([queue.run(job("slow", 3)), queue.run(job("fast", 0))]);
    expect(results).toEqual(["slow", "fast"]);
    expect(log).toEqual(["+slow", "-slow", "+fast", "-fast"]);
  });

  test("reports a failure to that job's caller alone, and runs the next job", async () => {
    const queue = new SerialQueue();
    const failed = queue.run(() => Promise.reject(new Error("broken")));
    const next = queue.run(async () => "ran");
    await expect(failed).rejects.toThrow("broken");
    expect(await next).toBe("ran");
  });

  test("is drained once the jobs queued so far have ended, whatever is queued later", async () => {
    const queue = new SerialQueue();
    let ended = false;
    void queue.run(async () => {
      ended = await nextTick(true);
    });
    const drained = queue.drained();
    void queue.run(() => new Promise(() => {}));
    await drained;
    expect(ended).toBe(true);
  });
});

describe("BoundedMap", () => {
  const mapOf = (limit, keys: string) =>
    new BoundedMap(
      limit,
      [...keys].map((key) => [key, key]),
    );
  const keysOf = (map) => [...map.keys()].join("");

  test("drops the oldest items once it is over its limit", () => {
    expect(keysOf(mapOf(3, "abcde"))).toBe("cde");
  });

  test("counts an item's age from when it was last set, and not from when it was read", () => {
    const map = mapOf(3, "abc");
    map.set("a", "again").get("b");
    map.set("d", "d");
    expect([keysOf(map), map.get("a")]).toEqual(["cad", "again"]);
  });
});

test("backoffMs doubles with each failure, up to its limit", () => {
  const delays = [1, 2, 3, 4, 5000].map((failures) => backoffMs(failures, 100, 500));
  expect(delays).toEqual([100, 200, 400, 500, 500]);
});
