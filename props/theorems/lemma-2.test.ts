import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { spell, worldOf } from "../calculus/play.ts";
import { callOf, faultsOf, scheduleOf, seed, turnOf } from "../calculus/schedule.ts";
import { historiesOf, simulate } from "../support/histories.ts";
import { holds } from "../support/search.ts";
import { sim } from "../sim/bundle.ts";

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

/** Runs a history both ways. A cut is a place in the log, with the count of effects before it. */
async function tracked(site, steps) {
  const inPlace = new InPlace();
  const config = { plugins: { a: site.plugin(["a"], 1) } };
  const logos = await site.start(config);
  let n = 0;
  for (const step of steps) {
    const rounds = step.turn.calls.map((call) => [spell(call, inPlace.track(call, ++n))]);
    await site.under({ ...step, calls: [] }, () =>
      logos.session("s").prompt(JSON.stringify(rounds)),
    );
  }
  const log = site.machine.disk.entries({ kind: "session", name: "s" });
  const cuts = [0, ...log.filter(({ type }) => type === "tool.call").map(({ seq }) => seq)];
  return { logos, config, inPlace, cuts };
}

async function stateOf(site, logos) {
  const { "a.mount": _, ...put } = worldOf(site);
  return { add: (await logos.call("a_look")).state, put };
}

test("recovery from the stored anchors equals recovery in place, at any cuts, one after another", () =>
  holds(
    fc.asyncProperty(
      history,
      fc.array(fc.record({ cut: fc.nat(9), faults, seed }), { minLength: 1, maxLength: 3 }),
      async (steps, undos) => {
        const site = new sim.SimSite();
        await site.run(async () => {
          const { logos, inPlace, cuts } = await tracked(site, steps);
          for (const { cut, ...step } of undos) {
            const kept = cut % cuts.length;
            const undoing = { ...step, calls: [], change: { type: "undo" } };
            await site.under(undoing, () => logos.session("s").undo({ to: cuts[kept] }));
            inPlace.recover(kept);
            expect(await stateOf(site, logos)).toEqual(inPlace.now);
          }
        });
      },
    ),
    20,
  ));

test("an effect whose process dies before its result is put back by the next, and so is made once", () =>
  holds(
    fc.asyncProperty(turnOf(callOf(["put"], ["a"])), fc.nat(2), seed, async (turn, nth, seed) => {
      const site = new sim.SimSite();
      const { machine } = site;
      const killed = [];
      let fuse = nth % turn.calls.length;
      vi.spyOn(machine.disk.files, "set").mockImplementation(function (path, text) {
        if (/^world\/a\.[xy]$/.test(path) && fuse-- === 0)
          machine.beforeEffect = () => {
            machine.beforeEffect = () => {};
            killed.push(...site.strike({ action: "kill", target: "a" }));
          };
        return Map.prototype.set.call(this, path, text);
      });
      await site.run(async () => {
        const { logos, inPlace } = await tracked(site, [{ turn, faults: [], seed }]);
        expect([killed, await stateOf(site, logos)]).toEqual([["a"], inPlace.now]);
      });
    }),
    5,
  ));

test("cold switching: a machine that has only the disk recovers as the first one would", () =>
  holds(
    fc.asyncProperty(history, fc.nat(9), async (steps, cut) => {
      const first = new sim.SimSite();
      const { config, inPlace, cuts } = await first.run(() => tracked(first, steps));
      const second = new sim.SimSite(first);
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
  holds(
    fc.asyncProperty(scheduleOf({ call: callOf(["put"]), maxSteps: 3 }), async (schedule) => {
      await simulate(schedule, ({ machine }) => {
        const { files } = machine.disk;
        vi.spyOn(files, "set").mockImplementation((path, text) => {
          const [, name, key] = /^world\/(.)\.(\w+)$/.exec(path) ?? [];
          const standing = new Map();
          for (const entry of name ? machine.disk.entries({ kind: "plugin", name }) : []) {
            if (entry.type === "mount.anchor") standing.set(entry.effect, "mount");
            if (entry.type === "started" && entry.anchor) standing.set(entry.call, entry.anchor[0]);
            if (/^(mount\.reversed|undone)$/.test(entry.type))
              standing.delete(entry.effect ?? entry.call);
          }
          if (name && ![...standing.values()].includes(key === "mount" ? key : `${name}.${key}`))
            machine.fail(new Error(`${path} was written with no anchor.`));
          return Map.prototype.set.call(files, path, text);
        });
      });
    }),
    15,
  ));

test("the append-only form: a snapshot at any cut, and the entries after it, add up to the whole", () =>
  holds(
    fc.asyncProperty(scheduleOf({ maxSteps: 3 }), async (schedule) => {
      for (const { stream, entries } of historiesOf(await simulate(schedule), "plugin")) {
        const folded = (from, to, snapshot) => {
          const state = new sim.PluginFold(stream.name, snapshot);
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
