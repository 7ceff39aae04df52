import fc from "fast-check";
import { expect, test } from "vitest";
import { Player, worldOf } from "../calculus/play.ts";
import { callOf, changes, names, scheduleOf } from "../calculus/schedule.ts";
import { holds } from "../support/search.ts";
import { sim } from "../sim/bundle.ts";

// Only steps that track an effect, and all in one session, so that there is one accumulator.
const schedules = scheduleOf({
  change: fc.oneof(changes.mount, changes.swap),
  call: callOf(["put", "add", "relay"]),
  maxSteps: 3,
}).map(({ steps }) =>
  steps.map(({ turn, ...step }) => ({
    ...step,
    calls: [],
    turn: turn && { ...turn, session: "s" },
  })),
);

/** Reads the invariant out, on a copy of the disk, so that the history can go on. */
function recovered(copy) {
  return copy.run(async () => {
    const logos = await copy.start({ plugins: { a: copy.plugin(["a"], 1) } });
    if (copy.machine.disk.streams.has("session/s")) await logos.session("s").undo();
    const state = {};
    for (const name of names.toReversed()) {
      Object.assign(state, (await logos.call(`${name}_look`).catch(() => ({}))).state);
      // A migration changes how a state is written, and is no effect on it.
      delete state[`${name}.migrated`];
    }
    for (const name of names)
      await logos.unmount(name).catch(({ code }) => expect(code).toBe("unknown_plugin"));
    return { ...state, ...worldOf(copy) };
  });
}

test("what recovery would give is the same after every tracked step: the state at the start", () =>
  holds(
    fc.asyncProperty(schedules, async (steps) => {
      const site = new sim.SimSite();
      const copies = [];
      await site.run(async () => {
        const player = await Player.start(site, ["a"]);
        for (const step of steps) {
          await player.take(step);
          copies.push(new sim.SimSite(site));
        }
      });
      for (const copy of copies) expect(await recovered(copy)).toEqual({});
    }),
    15,
  ));
