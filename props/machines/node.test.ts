import { expect, test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { drive, expectSound } from "./expect-sound.ts";

const machine = sim.nodeMachine;

const walkOf = (standby, lacks) => ({
  machine,
  input: { standby },
  memory: ({ context: { standby, activated, failure, waitingFor } }) => [
    standby,
    activated,
    !!failure,
    waitingFor,
  ],
  moves: (snapshot, own) => [
    { cause: "done", type: own(/^xstate.done/), output: { missing: () => lacks } },
    { cause: "error", type: own(/^xstate.error/), error: "broken" },
    { cause: "time passes", type: own(/after/) },
    { cause: "stop", type: "stop" },
    { cause: "takeOver", type: "takeOver" },
    snapshot.matches("serving") && { cause: "need met", type: "needs", missing: [] },
    snapshot.matches("serving") && { cause: "need lost", type: "needs", missing: ["x"] },
    snapshot.matches("serving") && { cause: "bus closes", type: "fail", error: "closed" },
    snapshot.matches("serving") && { cause: "it leaves", type: "stop" },
  ],
});

/** The machine's own actors run, on a service and a bus whose every promise the path settles. */
const runOf = (standby, lacks) => (path, net) =>
  net.run(async () => {
    const [pending, asked] = [{}, []];
    const promise = (name, value) => () => {
      asked.push(name);
      return new Promise((resolve, reject) =>
        Object.assign(pending, { done: () => resolve(value), error: () => reject("broken") }),
      );
    };
    const bus = { changes: new sim.ChangeSignal(), register: promise("register") };
    const world = { missing: lacks };
    const service = {
      missing: () => world.missing,
      serve: (leave) => Object.assign(world, { leave }),
      activate: promise("activate"),
      drain: promise("drain"),
    };
    const actor = sim.xstate.createActor(machine, {
      input: { bus, standby, load: promise("load", promise("open", service)) },
    });
    const states = await drive(actor, path, net, (cause) => {
      if (cause === "stop" || cause === "takeOver") actor.send({ type: cause });
      if (cause === "it leaves") world.leave();
      if (cause === "bus closes") bus.closed = "closed";
      if (cause.startsWith("need")) world.missing = cause === "need met" ? [] : ["x"];
      pending[cause]?.();
      bus.changes.fire();
    });
    expect(asked).toEqual([...new Set(asked)]);
    if (actor.getSnapshot().status === "done")
      expect(asked.includes("drain")).toBe(asked.includes("register"));
    return states;
  });

test("the lifecycle of a node", () =>
  expectSound(
    machine,
    [
      [false, []],
      [true, ["x"]],
    ].map((start) => [walkOf(...start), runOf(...start)]),
  ));
