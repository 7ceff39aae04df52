import { expect, test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { drive, expectSound } from "./expect-sound.ts";

const machine = sim.childMachine;
const plan = {
  id: "p",
  kind: "plugin",
  restart: "transient",
  maxRestarts: 1,
  withinMs: 10 ** 9,
  startTimeoutMs: 30_000,
  launch: () => ({ brief: {} }),
};
const inputOf = ({ held, ...more }) => ({
  spec: { ...plan, held },
  withoutSecrets: (text) => text,
  ...more,
});
const ended = (state) => ({ history: { restarts: 0, end: { state, output: "" } } });

const reports = {
  loads: { state: "loaded", ready: false },
  "is ready": { state: "active", ready: true, worked: true },
};
const exits = {
  exits: { code: 0, signal: null },
  crashes: { code: 1, signal: null },
  "is killed": { code: null, signal: "SIGKILL", outside: true },
};
const orders = ["stop", "suspend", "wake", "takeOver", "giveUp"].map((type) => ({
  type,
  cause: type,
  graceMs: 100,
  why: "told to",
}));

const walkOf = (start) => ({
  machine,
  input: inputOf(start),
  memory: ({ context: { standby, next, offer, intensity } }) => [
    standby,
    next,
    !!offer,
    intensity.crashes.length,
    intensity.earlyDeaths,
  ],
  moves: (snapshot, own) => [
    ...orders,
    ...Object.entries(reports).map(
      ([cause, report]) =>
        snapshot.matches({ alive: "starting" }) && { cause, type: "reported", report },
    ),
    // One walk is enough for the many ways to die.
    ...Object.entries(exits)
      .slice(0, start.held ? undefined : 1)
      .map(([cause, exit]) => ({ cause, type: own(/exited/), exit })),
    { cause: "time passes", type: own(/after.(backoff|grace|termGrace)/) },
  ],
});

/** Runs the real statechart and its actors, on a fake process that does only what the path says. */
const runOf = (start) => (path, net) =>
  net.run(async () => {
    const processes = [];
    const forTask = () => {
      const received = [];
      processes.push({
        received,

        send: ({ type }) => received.push(type),
        signal: (name) => received.push(name),
      });
      return processes.at(-1);
    };
    const actor = sim.xstate.createActor(machine, {
      input: { ...inputOf(start), pool: { forTask } },
    });
    const states = await drive(actor, path, net, (cause) => {
      const task = processes.at(-1)?.assigned.task;
      if (cause in reports) task.reported(reports[cause]);
      else if (cause in exits) task.exited(exits[cause]);
      else if (cause !== "time passes") actor.send(orders.find(({ type }) => type === cause));
    });
    const last = { draining: "drain", terminating: "SIGTERM", killing: "SIGKILL" }[
      states.at(-1).split(".").at(-1)
    ];
    if (last) expect(processes.at(-1).received).toContain(last);
    return states;
  });

test("a supervised child", () =>
  expectSound(
    machine,
    [{ held: true }, { dormantOffer: reports["is ready"] }, ended("finished"), ended("failed")].map(
      (start) => [walkOf(start), runOf(start)],
    ),
  ));
