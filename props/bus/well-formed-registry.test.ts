import fc from "fast-check";
import { expect, test } from "vitest";
import { changes, scheduleOf } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { historiesOf, simulate } from "../support/histories.ts";
import { checkProperty } from "../support/search.ts";

const schedules = scheduleOf({
  change: fc.oneof(changes.mount, changes.mount, changes.unmount, changes.swap),
});

function expectWellFormed({ nodes, bindings, closed = [] }) {
  const ids = nodes.map(({ id }) => id);
  const bound = bindings.map(([name]) => name);
  expect(new Set(ids).size).toBe(ids.length);
  expect(new Set([...bound, ...closed]).size).toBe(bound.length + closed.length);
  const offers = ([name, id]) =>
    nodes.find((node) => node.id === id)?.provides.some((each) => each.name === name);
  expect(bindings.filter((binding) => !offers(binding))).toEqual([]);
}

test("after every event, a name has at most one provider, and every change leaves one tree", () =>
  checkProperty(
    fc.asyncProperty(schedules, async (schedule) => {
      const received = [];
      const env = await simulate(schedule, ({ machine, client }) => {
        machine.tap = (direction, { owner }, message) => {
          if (direction === "received" && owner === client && "generation" in message)
            received.push(message);
        };
      });
      const table = new sim.Registry();
      for (const event of received) {
        table.apply(event);
        expectWellFormed(table.snapshot());
      }

      const parents = new Map();
      const rooted = (name, below = []) =>
        !name ||
        (parents.has(name) && !below.includes(name) && rooted(parents.get(name), [...below, name]));
      for (const { type, name, parent } of historiesOf(env, "assembly")[0].entries) {
        if (type === "mount") parents.set(name, parent);
        if (type === "unmounted") parents.delete(name);
        expect([...parents.keys()].filter((each) => !rooted(each))).toEqual([]);
      }
    }),
    15,
  ));
