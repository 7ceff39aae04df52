// What a user's files get in a simulation in place of some globals and modules. Their sleeps, their
// clock and their random numbers are simulated. Files, sockets and installed packages stay real.
import { xoroshiro128plus } from "pure-rand/generator/xoroshiro128plus";
import * as xstate from "xstate";
import * as actions from "xstate/actions";
import * as actors from "xstate/actors";
import * as guards from "xstate/guards";
import * as api from "../../index.ts";
import type { Substitutes } from "../../modules/loader.ts";
import { machine, running } from "../machine/machine.ts";
import { sleep, timerGlobals } from "./timers.ts";

const real = globalThis;

/** The clock stands still while the user's code runs, so it moves on for code that keeps reading it. */
const readsPerMs = 1000;
let reads = { at: 0, count: 0 };

function now(): number {
  if (reads.at !== machine.now) reads = { at: machine.now, count: 0 };
  return Date.now() + Math.floor(reads.count++ / readsPerMs);
}

const DateForUser = new Proxy(real.Date, {
  construct: (target, args, kind) =>
    Reflect.construct(target, args.length > 0 ? args : [now()], kind),
  get: (target, key) => (key === "now" ? now : Reflect.get(target, key)),
});

/** Returns a function that makes the substitutes for the running process. `seed` and `onRandom` are for `Math.random`. */
export function substitutesFor(seed: number, onRandom: () => void): () => Substitutes {
  const generator = xoroshiro128plus(seed);
  generator.jump();
  const random = (): number => {
    onRandom();
    return (generator.next() >>> 0) / 2 ** 32;
  };
  const MathForUser = Object.assign(Object.create(real.Math), { random });
  const timers = { ...real.process.getBuiltinModule("node:timers/promises"), setTimeout: sleep };
  return () => {
    const process = processForUser();
    return {
      globals: { process, Date: DateForUser, Math: MathForUser, ...timerGlobals },
      modules: new Map<string, object>([
        ["logos-harness", api],
        ["xstate", xstate],
        ["xstate/actions", actions],
        ["xstate/actors", actors],
        ["xstate/guards", guards],
        ["node:timers/promises", timers],
        ["timers/promises", timers],
        ["node:process", process],
        ["process", process],
      ]),
    };
  };
}

/** The real process, with the simulated one's variables and listeners. It cannot end the test's own. */
function processForUser(): object {
  const [own, owner] = [machine, running];
  const exit = (): never => {
    const error = new Error(`"${owner.id}" ended its own process.`);
    own.fail(error);
    throw error;
  };
  const overrides: Record<PropertyKey, unknown> = {
    env: owner.env,
    exit,
    abort: exit,
    kill: (pid: number, signal?: string) =>
      pid === real.process.pid ? exit() : real.process.kill(pid, signal),
    on: owner.on.bind(owner),
    once: owner.once.bind(owner),
    off: owner.off.bind(owner),
  };
  return new Proxy(real.process, {
    get: (target, key) =>
      Object.hasOwn(overrides, key) ? overrides[key] : Reflect.get(target, key),
  });
}
