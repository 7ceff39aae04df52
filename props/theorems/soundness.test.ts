import fc from "fast-check";
import { expect, test } from "vitest";
import { Player, worldOf } from "../calculus/play.ts";
import { callOf, changes, names, scheduleOf } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

// These schedules have only steps that track an effect, all in one session, so that there is one
// accumulator.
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

/**
 * Undoes everything on a copy of the disk, so that the history can go on, and returns what is left.
 */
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
  checkProperty(
    fc.asyncProperty(schedules, async (steps) => {
      const env = new sim.SimEnvironment();
      const copies = [];
      await env.run(async () => {
        const player = await Player.start(env, ["a"]);
        for (const step of steps) {
          await player.playStep(step);
          copies.push(new sim.SimEnvironment(env));
        }
      });
      for (const copy of copies) expect(await recovered(copy)).toEqual({});
    }),
    15,
  ));
