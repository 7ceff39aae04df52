import { expect, test } from "vitest";
import { FairQueue } from "../../supervision/sessions/fair-queue.ts";

/** A session is named by its owner's letter and a number. The letter "x" stands for no owner. */
const ownerOf = (session) => (session[0] === "x" ? undefined : session[0]);

function queueOf(waiting, running = []) {
  const queue = new FairQueue<string>();
  const set = (session, place?) => queue.set(session, ownerOf(session), place);
  for (const session of running) set(session, "running");
  for (const session of waiting) set(session, "waiting");
  const admit = (cap = Infinity) => {
    const next = queue.next(cap);
    if (next) set(next, "running");
    return next;
  };
  return { queue, set, admit };
}

const many = (letter, count) => Array.from({ length: count }, (_, n) => `${letter}${n}`);

test("with one slot, a late owner goes next, and then the owners take turns", () => {
  const { set, admit } = queueOf([...many("a", 1000), "b0", "b1", "x0", "x1"], ["a-first"]);
  const order = ["a-first"];
  while (order.length < 9) {
    set(order.at(-1));
    order.push(admit());
  }
  expect(order.slice(1)).toEqual(["b0", "x0", "a0", "b1", "x1", "a1", "a2", "a3"]);
});

test("a free slot goes to the owner that has fewest, and the cap spares sessions with no owner", () => {
  const { admit } = queueOf(["a2", "a3", "b0", "b1", "b2", "b3"], ["a0", "a1"]);
  expect(Array.from({ length: 5 }, () => admit(3))).toEqual(["b0", "b1", "a2", "b2", undefined]);
  const plain = queueOf(many("x", 3));
  expect([plain.admit(1), plain.admit(1), plain.admit(1)]).toEqual(["x0", "x1", "x2"]);
});

test("a session yields only to another owner that could run, or when its own is over the cap", () => {
  expect(queueOf(["a1"], ["a0", "x0"]).queue.toYield(Infinity)).toEqual([]);
  expect(queueOf(["a1", "b0"], ["a0", "x0"]).queue.toYield(Infinity)).toEqual(["a0"]);
  expect(queueOf(["x1"], ["a0", "x0"]).queue.toYield(Infinity)).toEqual(["a0"]);
  expect(queueOf(["b1"], ["a0", "b0"]).queue.toYield(1)).toEqual([]);
  expect(queueOf([], ["a0", "a1", "b0"]).queue.toYield(1)).toEqual(["a0", "a1"]);
});

test("an owner that has filled the queue is refused, and others are not, up to a second limit", () => {
  const { queue, set } = queueOf(many("a", 10_000));
  expect(queue.refusalFor("a")).toMatch(/^10000 sessions .* 10000 are this owner's/);
  expect([queue.refusalFor("b"), queue.refusalFor(undefined)]).toEqual([undefined, undefined]);
  for (const session of many("b", 100)) set(session, "waiting");
  expect([!!queue.refusalFor("b"), !!queue.refusalFor("c")]).toEqual([true, false]);
  for (const session of many("o", 9900)) queue.set(session, session, "waiting");
  expect(queue.refusalFor("c")).toMatch(/^20000 sessions/);
  const plain = queueOf(many("x", 10_000)).queue;
  expect(plain.refusalFor(undefined)).toBe("10000 sessions are already waiting to run.");
});
