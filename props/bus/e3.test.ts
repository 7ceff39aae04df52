import fc from "fast-check";
import { expect, test } from "vitest";
import { seed } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

const churn = fc.array(
  fc.record({
    does: fc.constantFrom("join", "join", "kill", "cut", "stall", "new router"),
    whom: fc.nat(5),
    afterMs: fc.nat(3),
  }),
  { minLength: 3, maxLength: 15, size: "max" },
);

test("E3: every node receives the same membership events in the same order, with no gap but a snapshot", () =>
  checkProperty(
    fc.asyncProperty(churn, seed, async (events, seed) => {
      const net = new sim.SimBus(seed);
      const { machine } = net;
      const received = new Map();
      machine.tap = (direction, { owner }, message) => {
        if (direction === "received" && "generation" in message)
          received.set(owner, [...(received.get(owner) ?? []), message]);
      };
      await net.run(async () => {
        await net.startRouter();
        const nodes = [await net.join("first"), await net.join("second")];
        const joining = [];
        for (const [i, { does, whom, afterMs }] of events.entries()) {
          const { process, bus } = nodes[whom % nodes.length];
          if (does === "join")
            joining.push(net.join(`n${i}`, { provider: {} }).then((node) => nodes.push(node)));
          if (does === "kill") net.kill(process);
          if (does === "cut") machine.cutOff(process);
          if (does === "stall") process.stalledUntil = machine.now + 50;
          if (does === "new router") await net.startRouter(bus.table.snapshot());
          await net.wait(afterMs);
        }
        await Promise.all(joining);
      });

      const byVersion = new Map();
      for (const sequence of received.values()) {
        for (const [i, event] of sequence.entries()) {
          const [last, version] = [sequence[i - 1], `${event.generation}.${event.seq}`];
          if (event.type === "snapshot") continue;
          expect(version).toBe(`${last?.generation}.${last?.seq + 1}`);
          expect(event).toEqual(byVersion.get(version) ?? event);
          byVersion.set(version, event);
        }
      }
      expect(byVersion.size).toBeGreaterThan(1);
    }),
    200,
  ));
