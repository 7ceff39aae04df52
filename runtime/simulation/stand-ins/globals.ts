// The globals that every other module in the simulation gets in place of Node's own.
import { machine, running, type Task } from "../machine/machine.ts";

export { running as process } from "../machine/machine.ts";

const midnight = Date.UTC(2030, 0);

class Timer {
  #task: Task;
  readonly #start: () => Task;

  constructor(callback: () => void, ms: number, repeats: boolean) {
    const owner = running;
    this.#start = () =>
      machine.schedule(owner, ms, () => {
        if (repeats) this.#task = this.#start();
        callback();
      });
    this.#task = this.#start();
  }

  clear(): void {
    this.#task.run = undefined;
  }

  refresh(): void {
    this.clear();
    this.#task = this.#start();
  }

  unref(): this {
    return this;
  }
}

type Callback = (...args: unknown[]) => void;

export function setTimeout(callback: Callback, ms = 1, ...args: unknown[]): Timer {
  return new Timer(() => callback(...args), Math.max(ms, 1), false);
}

export function setInterval(callback: Callback, ms: number, ...args: unknown[]): Timer {
  return new Timer(() => callback(...args), ms, true);
}

export function setImmediate(callback: Callback, ...args: unknown[]): Timer {
  return new Timer(() => callback(...args), 0, false);
}

function clear(timer: Timer | undefined): void {
  timer?.clear();
}

const wallClock = (): number =>
  machine.manualClock?.now ??
  midnight + Math.floor(machine.now * running.clock.rate + running.clock.offsetMs);
const random = (): number => machine.random();

export const performance = { now: (): number => machine.now };
export const console = { error() {}, warn() {}, log() {} };
export {
  clear as clearImmediate,
  clear as clearInterval,
  clear as clearTimeout,
  random as "Math.random",
  wallClock as "Date.now",
};
