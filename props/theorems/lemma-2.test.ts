import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { toToolCall, worldOf } from "../calculus/play.ts";
import { callOf, faultsOf, scheduleOf, seed, turnOf } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { historiesOf, simulate } from "../support/histories.ts";
import { checkProperty } from "../support/search.ts";

const faults = faultsOf(["actor", "a", "harness", "all"], ["kill"]);
const history = fc.array(fc.record({ turn: turnOf(callOf(["put", "add"], ["a"])), faults, seed }), {
  minLength: 1,
  maxLength: 3,
});

/** Recovery in place: one process, which keeps each inverse as a closure. */
class InPlace {
  now = { put: {}, add: {} };
  #inverses = [];

  track({ kind, key }, n) {
    const [place, where] = [this.now[kind], `a.${key}`];
    const before = place[where];
    place[where] = `${before ?? ""}${n},`;
    this.#inverses.push(() => Object.assign(place, { [where]: before }));
    return this.#inverses.length;
  }

  recover(kept) {
    while (this.#inverses.length > kept) this.#inverses.pop()();
  }
}

/** Runs a history in Logos and in place. `cuts[n]` is the position in the log after n effects. */
async function tracked(env, steps) {
  const inPlace = new InPlace();
  const config = { plugins: { a: env.plugin(["a"], 1) } };
  const logos = await env.start(config);
  let n = 0;
  for (const step of steps) {
    const rounds = step.turn.calls.map((call) => [toToolCall(call, inPlace.track(call, ++n))]);
    await env.runStep({ ...step, calls: [] }, () =>
      logos.session("s").prompt(JSON.stringify(rounds)),
    );
  }
  const log = env.machine.disk.entries({ kind: "session", name: "s" });
  const cuts = [0, ...log.filter(({ type }) => type === "tool.call").map(({ seq }) => seq)];
  return { logos, config, inPlace, cuts };
}

async function stateOf(env, logos) {
  const { "a.mount": _, ...put } = worldOf(env);
  return { add: (await logos.call("a_look")).state, put };
}

test("recovery from the stored anchors equals recovery in place, at any cuts, one after another", () =>
  checkProperty(
    fc.asyncProperty(
      history,
      fc.array(fc.record({ cut: fc.nat(9), faults, seed }), { minLength: 1, maxLength: 3 }),
      async (steps, undos) => {
        const env = new sim.SimEnvironment();
        await env.run(async () => {
          const { logos, inPlace, cuts } = await tracked(env, steps);
          for (const { cut, ...step } of undos) {
            const kept = cut % cuts.length;
            const undoing = { ...step, calls: [], change: { type: "undo" } };
            await env.runStep(undoing, () => logos.session("s").undo({ to: cuts[kept] }));
            inPlace.recover(kept);
            expect(await stateOf(env, logos)).toEqual(inPlace.now);
          }
        });
      },
    ),
    20,
  ));

test("an effect whose process dies before its result is put back by the next, and so is made once", () =>
  checkProperty(
    fc.asyncProperty(turnOf(callOf(["put"], ["a"])), fc.nat(2), seed, async (turn, nth, seed) => {
      const env = new sim.SimEnvironment();
      const { machine } = env;
      const killed = [];
      let countdown = nth % turn.calls.length;
      vi.spyOn(machine.disk.files, "set").mockImplementation(function (path, text) {
        if (/^world\/a\.[xy]$/.test(path) && countdown-- === 0)
          machine.beforeEffect = () => {
            machine.beforeEffect = () => {};
            killed.push(...env.injectFault({ action: "kill", target: "a" }));
          };
        return Map.prototype.set.call(this, path, text);
      });
      await env.run(async () => {
        const { logos, inPlace } = await tracked(env, [{ turn, faults: [], seed }]);
        expect([killed, await stateOf(env, logos)]).toEqual([["a"], inPlace.now]);
      });
    }),
    5,
  ));

test("cold switching: a machine that has only the disk recovers as the first one would", () =>
  checkProperty(
    fc.asyncProperty(history, fc.nat(9), async (steps, cut) => {
      const first = new sim.SimEnvironment();
      const { config, inPlace, cuts } = await first.run(() => tracked(first, steps));
      const second = new sim.SimEnvironment(first);
      await second.run(async () => {
        const logos = await second.start(config);
        await logos.session("s").undo({ to: cuts[cut % cuts.length] });
        inPlace.recover(cut % cuts.length);
        expect(await stateOf(second, logos)).toEqual(inPlace.now);
      });
    }),
    10,
  ));

test("necessity of a record: nothing reversible is written unless its inverse is on the disk", () =>
  checkProperty(
    fc.asyncProperty(scheduleOf({ call: callOf(["put"]), maxSteps: 3 }), async (schedule) => {
      await simulate(schedule, ({ machine }) => {
        const { files } = machine.disk;
        vi.spyOn(files, "set").mockImplementation((path, text) => {
          const [, name, key] = /^world\/(.)\.(\w+)$/.exec(path) ?? [];
          const anchors = new Map();
          for (const entry of name ? machine.disk.entries({ kind: "plugin", name }) : []) {
            if (entry.type === "mount.anchor") anchors.set(entry.effect, "mount");
            if (entry.type === "started" && entry.anchor) anchors.set(entry.call, entry.anchor[0]);
            if (/^(mount\.reversed|undone)$/.test(entry.type))
              anchors.delete(entry.effect ?? entry.call);
          }
          if (name && ![...anchors.values()].includes(key === "mount" ? key : `${name}.${key}`))
            machine.fail(new Error(`${path} was written with no anchor.`));
          return Map.prototype.set.call(files, path, text);
        });
      });
    }),
    15,
  ));

test("the append-only form: a snapshot at any cut, and the entries after it, add up to the whole", () =>
  checkProperty(
    fc.asyncProperty(scheduleOf({ maxSteps: 3 }), async (schedule) => {
      for (const { stream, entries } of historiesOf(await simulate(schedule), "plugin")) {
        const folded = (from, to, snapshot) => {
          const state = new sim.PluginState(stream.name, snapshot);
          for (const entry of entries.slice(from, to)) state.apply(entry);
          return JSON.parse(JSON.stringify(state.snapshot()));
        };
        const whole = folded(0);
        for (const { seq } of entries)
          expect(folded(seq, undefined, folded(0, seq))).toEqual(whole);
      }
    }),
    10,
  ));
