import { expect, test, vi } from "vitest";
import { sim } from "../sim/bundle.ts";
import { drive, expectSound } from "./expect-sound.ts";

const machine = sim.supervisorMachine;

const walk = {
  machine,
  input: {},
  memory: ({ context }) => !!context.failure,
  moves(snapshot, own) {
    const step = (end) => {
      const type = own(new RegExp(`^xstate.${end}.actor`));
      return { cause: `${type?.split(".").at(-1)} ${end}`, type, output: {}, error: "broken" };
    };
    return [
      step("done"),
      step("error"),
      { cause: "stop", type: "stop" },
      { cause: "its bus fails", type: own(/^fail$/), error: "broken" },
      snapshot.matches("claiming") && { cause: "its launcher leaves", type: "launcherLeft" },
      // Once a client has died, the system stays abandoned until another comes.
      own(/^abandoned$/) && { cause: "its client leaves", type: "unwanted" },
      { cause: "its client dies", type: own(/^abandoned$/) },
      { cause: "a client joins", type: own(/^wanted$/) },
    ];
  },
};

/** A whole system: a router, an observer and a model node, which each take time to start and stop. */
const run = (path, net) =>
  net.run(async () => {
    const { disk, processes } = net.machine;
    const home = new sim.Home("/project/.logos");
    const settings = sim.checkConfig(
      { supervision: { spares: 0 }, model: { provider: "scripted", script: [] } },
      { folder: "/project" },
    );
    const [plan, transcript] = [
      sim.systemSpecOf(settings, home.path, {}),
      new sim.MemoryTranscript(),
    ];
    const connect = () => new sim.RouterBus(() => home.address());
    const actor = sim.xstate.createActor(machine, {
      input: {
        claim: (tell) =>
          sim.startStandalone({
            home,
            systemSpec: plan,
            transcript,
            unsynced: transcript,
            connect,
            notify: tell,
          }),
      },
    });
    const breaks = (step) => path.causes.includes(`${step} error`);
    if (breaks("closing")) vi.spyOn(home, "removeRecord").mockThrow(new Error("broken"));
    disk.locked = breaks("claiming");
    if (breaks("starting")) vi.spyOn(plan, "router").mockThrow(new Error("broken"));

    const states = await drive(actor, path, net, (cause) => {
      const system = actor.getSnapshot().context.claimed;
      if (cause === "stop") actor.send({ type: "stop" });
      if (cause === "its launcher leaves") actor.send({ type: "launcherLeft" });
      if (cause === "its bus fails") system.context.bus.fail(new Error("broken"));
      if (cause === "a client joins") system.keepAlive.add("another", "detached");
      if (cause === "its client dies") system.keepAlive.add("gone", "run", { pid: 1, start: "" });
      if (cause.startsWith("its client")) actor.send({ type: "launcherLeft" });
    });
    if (states.at(-1) === "stopped")
      expect([...processes.values()].map(({ id }) => id)).toEqual(["test"]);
    return states;
  });

test("the supervisor", () => expectSound(machine, [[walk, run]]));
