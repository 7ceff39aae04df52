import { test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { expectSound } from "./expect-sound.ts";

const provides = [{ name: "tool", effect: "read" }];

/** Runs a path by applying to a routing table the membership events that each cause stands for. */
async function run({ causes }) {
  const table = new sim.Registry();
  const online = (node) => table.apply({ type: "online", node });
  const expects = (...nodes) => online({ id: "supervisor", provides: [], expects: nodes });
  const trigger = {
    bound: () => online({ id: "p", provides }),
    unbound: () => table.apply({ type: "offline", id: "p" }),
    released() {
      expects({ id: "p", provides, leaving: true });
      expects();
    },
  };
  const states = [table.dependency("tool")];
  for (const cause of causes) {
    trigger[cause]();
    states.push(table.dependency("tool"));
  }
  return states;
}

test("a dependency", () => {
  const machine = sim.dependencyMachine;
  const moves = () => ["bound", "unbound", "released"].map((type) => ({ type, cause: type }));
  return expectSound(machine, [[{ machine, moves, restingState: "active" }, run]]);
});
