import { setImmediate as nextTick } from "node:timers/promises";
import { expect, test } from "vitest";
import { CallQueue } from "../../actors/plugin/calls/call-queue.ts";
import { KeyLocks } from "../../actors/plugin/calls/key-locks.ts";
import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { failure } from "../support/project.ts";

/** Returns functions that start and end calls on one `KeyLocks`, and list the calls that have run. */
function lockedCalls() {
  const locks = new KeyLocks();
  const finishers = new Map();
  const start = (call, keys, options?) =>
    locks.run(keys, call, () => new Promise((finish) => finishers.set(call, finish)), options);
  const begun = () => nextTick().then(() => [...finishers.keys()]);
  return { start, begun, finish: (call) => finishers.get(call)() };
}

test("calls that share a key run in the order that they came, and others do not wait", async () => {
  const { start, begun, finish } = lockedCalls();
  start("first", ["tool/a"]);
  start("both", ["tool/a", "tool/b"]);
  start("last", ["tool/b"]);
  start("other", ["tool/c"]);
  expect(await begun()).toEqual(["first", "other"]);
  finish("first");
  expect(await begun()).toEqual(["first", "other", "both"]);
  finish("both");
  expect(await begun()).toEqual(["first", "other", "both", "last"]);
});

test("a nested call that needs its own caller's key is refused, and does not deadlock", async () => {
  const { start, begun } = lockedCalls();
  start("c:1", ["tool/a"]);
  await begun();
  await expect(start("c:1/save.1", ["tool/a"])).rejects.toThrow(/would wait for ever/);
});

test("a call that finds the queue full is refused", async () => {
  const queue = new CallQueue(new KeyLocks());
  const rules = { queueOf: () => "server", limit: 1, ready: () => new Promise(() => {}) };
  const join = (n) =>
    queue.run(rules, {
      request: { id: `c:${n}`, name: "w" },
      cancelToken: new CancelToken(),
      onProgress() {},
    });
  for (let n = 0; n < 4096; n += 1) void join(n);
  expect((await failure(join(4096))).message).toMatch(/refused: 4096 calls are already waiting/);
});
