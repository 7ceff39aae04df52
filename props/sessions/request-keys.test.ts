// An undo or a cancel with a key is sent twice, with new work in between, under faults. The tools' own
// ledger must show that the second took nothing more.
import fc from "fast-check";
import { expect, test } from "vitest";
import { faultsOf, record, seed } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";
import type { ToolEvent } from "./evidence.ts";

const cases = record({
  op: fc.constantFrom("undo", "cancel"),
  faults: faultsOf(["actor", "harness", "harness", "supervisor", "all"], ["kill", "kill", "cut"]),
  seed,
  restarts: fc.boolean(),
});

test("an undo or a cancel that is sent again under its key spares the work that came after it", () =>
  checkProperty(
    fc.asyncProperty(fc.noBias(cases), async ({ op, restarts, ...step }) => {
      const env = new sim.SimEnvironment();
      const ledger: ToolEvent[] = [];
      const a = env.provide("/project/a.ts", () =>
        sim.pluginOf("a", (each) => env.machine.effect() && ledger.push({ ...each, at: 0 })),
      );
      await env.run(async () => {
        const session = (await env.start({ plugins: { a } })).session("s");
        // A cancel needs an open turn, which a payment that waits for approval gives it.
        const name = op === "undo" ? "a_put" : "a_ask";
        const work = (n: number): Promise<unknown> =>
          session.prompt(JSON.stringify([[{ name, args: { n, ms: 0 } }]])).catch((error) => {
            if (error.code !== "approval_required") throw error;
          });
        const send = (): Promise<unknown> =>
          op === "undo" ? session.undo({ key: "k" }) : session.cancel({ key: "k" });
        await work(1);
        const first = await env.runWithFaults({ ...step, length: 30 }, send);
        await work(2);
        if (restarts) env.injectFault({ action: "kill", target: "all" });
        env.machine.progress();
        expect(await send()).toEqual(first.value);
        if (op === "cancel") await session.approve();
      });
      const effects = ledger.filter(({ what }) => what === "pay").map(({ n }) => `s#${n}`);
      const written = env.world().flatMap(([, text]) => text.split("\n").filter(Boolean));
      expect([...effects, ...written]).toEqual(["s#2"]);
    }),
    100,
    4,
  ));
