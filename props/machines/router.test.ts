import { test, vi } from "vitest";
import { sim } from "../sim/bundle.ts";
import { drive, expectSound } from "./expect-sound.ts";

/**
 * The router's guards read its core. For the walk, each event carries who is connected, and the
 * snapshot keeps that.
 */
function walkOf(inherited) {
  const machine = sim.routerMachine.provide({
    guards: {
      everyoneIsBack: ({ event }) => !event.world.absent,
      hasResident: ({ event }) => event.world.resident,
    },
  });
  const { transition } = machine;
  machine.transition = (snapshot, event, scope) => ({
    ...transition(snapshot, event, scope),
    world: event.world,
  });
  const moves = ({ world = { absent: inherited, resident: false }, value }, own) => {
    const { absent, resident } = world;
    const then = (cause, type, change) => ({
      cause,
      type,
      output: {},
      world: { ...world, ...change },
    });
    const listens = value !== "starting";
    return [
      then("listens", own(/done.actor/)),
      then("cannot listen", own(/error.actor/)),
      then("stop", "stop"),
      then("time passes", own(/gatheringTime/), { absent: absent === "with a pid" && absent }),
      then("time passes", own(/longestAbsence/), { absent: false }),
      then("time passes", own(/desertedTime/)),
      listens && absent && then("it returns", "changed", { absent: false, resident: true }),
      listens && absent === "with a pid" && then("it dies", "changed", { absent: false }),
      listens && !absent && !resident && then("it returns", "changed", { resident: true }),
      resident && then("it leaves", "changed", { resident: false }),
    ];
  };
  return { machine, input: { generation: 1 }, moves, memory: ({ world }) => world };
}

const runOf = (inherited) => (path, net) => {
  const other = net.machine.spawn("other");
  const pid = inherited === "with a pid" ? other.pid : undefined;
  const node = { id: "n", role: "tool", incarnation: "1", epoch: 0, provides: [], pid };
  if (path.causes[0] === "cannot listen")
    vi.spyOn(net.machine.ports, "set").mockThrow(new Error("no port"));
  return net.run(() => {
    const actor = net.makeRouter({
      type: "snapshot",
      seq: 0,
      nodes: inherited ? [node] : [],
      bindings: [],
    });
    let link;
    return drive(actor, path, net, async (cause) => {
      if (cause === "stop") actor.send({ type: "stop" });
      if (cause === "it dies") net.kill(other);
      if (cause === "it leaves") link.destroy();
      if (cause !== "it returns") return;
      ({ link } = await net.connect());
      link.send({ type: "register", node });
    });
  });
};

test("the router", () =>
  expectSound(
    sim.routerMachine,
    [false, "with a pid", "with none"].map((inherited) => [walkOf(inherited), runOf(inherited)]),
  ));
