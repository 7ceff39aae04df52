import fc from "fast-check";
import { expect, test } from "vitest";
import { seed } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

const call = fc.record({
  from: fc.nat(1),
  to: fc.nat(1),
  takesMs: fc.nat(20),
  /** A node that was not called answers first. */
  forged: fc.boolean(),
  fault: fc.constantFrom("nothing", "nothing", "nothing", "cut", "new router"),
});

test("E1: each call ends once, with its own reply or with an error that none can come", () =>
  checkProperty(
    fc.asyncProperty(
      fc.array(call, { minLength: 2 }),
      fc.tuple(fc.boolean(), fc.boolean()),
      seed,
      async (calls, routed, seed) => {
        const net = new sim.SimBus(seed);
        const { machine } = net;
        machine.tap = (direction, { owner }, { type, result }) => {
          if (
            direction === "received" &&
            type === "reply" &&
            result === "forged" &&
            owner.id !== "router"
          )
            machine.fail(new Error(`"${owner.id}" was passed a reply that it was not owed.`));
        };
        await net.run(async () => {
          await net.startRouter();
          const echo = (id) => ({
            answer: ({ args }) => net.wait(args.takesMs).then(() => ({ result: { id, args } })),
          });
          const providers = [];
          for (const [i, id] of ["p", "q"].entries())
            providers.push(await net.join(id, { provider: echo(id), routed: routed[i] }));
          const callers = [await net.join("x"), await net.join("y")];
          const impostor = await net.connect();
          impostor.link.send({
            type: "register",
            node: { id: "z", role: "tool", incarnation: "z", epoch: 0, provides: [] },
          });

          const counts = [0, 0];
          const ends = [];
          for (const [n, { from, to, takesMs, forged, fault }] of calls.entries()) {
            const [caller, { id: name }] = [callers[from], providers[to]];
            // Both callers use the same ids, so an id alone does not say whose a reply is.
            const request = { id: `c:${++counts[from]}`, name, args: { n, takesMs } };
            const own = { result: { id: name, args: request.args } };
            const outcome = machine.within(caller.process, () => caller.bus.call(name, request));
            ends.push(outcome.catch((error) => ({ error })).then((end) => [end, own]));
            await net.wait(1);
            if (forged)
              impostor.link.send({
                type: "reply",
                from: "z",
                to: caller.id,
                id: request.id,
                result: "forged",
              });
            if (fault === "cut") machine.cutOff(providers[to].process);
            if (fault === "new router") await net.startRouter(caller.bus.table.snapshot());
          }
          const hasFaults = calls.some(({ fault }) => fault !== "nothing");
          for (const [end, own] of await Promise.all(ends)) {
            if (hasFaults && end.error)
              expect(end.error.code).toMatch(/^(link_lost|no_recipient)$/);
            else expect(end).toEqual(own);
          }
        });
      },
    ),
    200,
  ));
