import fc from "fast-check";
import { expect, test } from "vitest";
import { seed } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

const claim = fc.record({ id: fc.constantFrom("p", "q"), epoch: fc.nat(2), leaves: fc.boolean() });

test("E2: an id has one holder, and every other claim is denied", () =>
  checkProperty(
    fc.asyncProperty(fc.array(claim, { minLength: 2 }), seed, async (claims, seed) => {
      const net = new sim.SimBus(seed);
      // The answers that each claimant should get, given the order in which the claims reach the
      // router.
      const due = claims.map(() => []);
      const holders = new Map();
      const claimants = new Map();
      net.machine.tap = (direction, socket, { type, node }) => {
        if (direction !== "received") return;
        const holder = holders.get(node?.id ?? claimants.get(socket)?.id);
        if (type === "goodbye" && holder && holder === claimants.get(socket))
          holders.delete(holder.id);
        if (type !== "register" || node.id === "last") return;
        claimants.set(socket, node);
        const wins = !holder || node.epoch > holder.epoch;
        due[node.incarnation].push(wins ? "registered" : "denied id_taken");
        if (wins && holder) due[holder.incarnation].push("refused id_taken");
        if (wins) holders.set(node.id, node);
      };
      await net.run(async () => {
        await net.startRouter();
        const nodes = await Promise.all(claims.map(() => net.connect()));
        for (const [i, { id, epoch, leaves }] of claims.entries()) {
          const node = { id, epoch, role: "tool", incarnation: String(i), provides: [] };
          nodes[i].link.send({ type: "register", node });
          if (leaves) nodes[i].link.send({ type: "goodbye" });
        }
        await net.wait(900);
        const receipts = ({ received }) =>
          received
            .filter(({ type }) => /^(registered|denied|refused)$/.test(type))
            .map(({ type, error }) => (error ? `${type} ${error.code}` : type));
        expect(nodes.map(receipts)).toEqual(due);
        const rows = (await net.join("last")).bus.table.nodes().filter(({ id }) => id !== "last");
        expect(new Map(rows.map((row) => [row.id, row]))).toEqual(holders);
      });
    }),
    200,
  ));
