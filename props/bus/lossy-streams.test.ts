import fc from "fast-check";
import { expect, test } from "vitest";
import { seed } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

const burst = fc.record({
  topic: fc.constantFrom("t", "u"),
  count: fc.noBias(fc.nat(1500)),
  /** How long the subscriber, or the router, reads nothing. */
  stallMs: fc.nat(600),
  stalled: fc.constantFrom("subscriber", "router"),
});
const padding = "x".repeat(1000);

test("a full queue drops the oldest of a lossy stream, counts them there, and keeps every call", () =>
  checkProperty(
    fc.asyncProperty(
      fc.array(burst, { minLength: 2, maxLength: 3 }),
      seed,
      async (bursts, seed) => {
        const net = new sim.SimBus(seed);
        const { machine } = net;
        const [sent, received] = [
          { t: 0, u: 0 },
          { t: [], u: [] },
        ];
        await net.run(async () => {
          await net.startRouter();
          const publisher = await net.join("publisher");
          const provider = { answer: async ({ args }) => ({ result: args }) };
          const subscriber = await net.join("subscriber", { provider, routed: true });
          await machine.within(subscriber.process, () => {
            for (const topic of ["t", "u"])
              subscriber.bus.subscribe(topic, (each) => received[topic].push(each));
            return subscriber.bus.register({
              id: "subscriber",
              role: "tool",
              epoch: 0,
              provides: [],
            });
          });
          await machine.within(publisher.process, () => {
            const { bus } = publisher;
            return bus.changes.until(() => bus.canReach("subscriber"));
          });
          const calls = [];
          for (const [i, { topic, count, stallMs, stalled }] of bursts.entries()) {
            (stalled === "router" ? net.router : subscriber).process.stalledUntil =
              machine.now + stallMs;
            const publishAndCall = () => {
              for (let n = 0; n < count; n += 1)
                publisher.bus.publish(topic, [sent[topic]++, padding]);
              return publisher.bus.call("subscriber", { id: `c:${i}`, name: "any", args: i });
            };
            calls.push(machine.within(publisher.process, publishAndCall));
            await net.wait(100);
          }
          // Each call is queued behind the broadcasts that were sent before it, so all of those
          // have now arrived.
          expect(await Promise.all(calls)).toEqual(bursts.map((_, i) => ({ result: i })));
        });

        for (const [topic, events] of Object.entries(received)) {
          let [next, lost, counted] = [0, 0, 0];
          for (const { type, count, data } of events) {
            if (type === "dropped") counted += count;
            else [lost, next] = [lost + data[0] - next, data[0] + 1];
            expect(lost, "a gap came before its notice").toBeLessThanOrEqual(counted);
          }
          const numbers = events.flatMap(({ data }) => data?.[0] ?? []);
          expect(numbers).toEqual([...new Set(numbers)].sort((a, b) => a - b));
          expect(numbers.length + counted).toBe(sent[topic]);
        }
        const { topic } = bursts.findLast(({ count }) => count > 0) ?? {};
        if (topic)
          expect(received[topic].at(-1).data?.[0], "the newest was dropped").toBe(sent[topic] - 1);
      },
    ),
    8,
  ));
