// The timers that a user's files get in a simulation. A sleep takes no real time. Any other timer is a
// real one, but ends with its simulated process, and fires only while the simulation is running.
import { machine, running } from "../machine/machine.ts";
import { sleepInSimulation } from "../machine/user-code.ts";

type Callback = (...args: unknown[]) => void;

const real = globalThis;
/** The handles of the sleeps that have not been cleared. */
const sleeping = new WeakSet<object>();

export function sleep<T>(
  ms = 1,
  value?: T,
  options?: { signal?: AbortSignal },
): Promise<T | undefined> {
  return sleepInSimulation(ms, options?.signal).then(() => value);
}

/** Only `new Promise((resolve) => setTimeout(resolve, ms))` is taken for a sleep. */
function setTimeout(callback: Callback, ms?: number, ...args: unknown[]): NodeJS.Timeout {
  const isResolver = callback.name === "" && String(callback).endsWith("{ [native code] }");
  if (!isResolver) return ownedTimer(false, ms, () => callback(...args));
  const handle = real.setTimeout(() => {}, 0);
  sleeping.add(handle);
  void sleep(ms).then(() => sleeping.has(handle) && callback(...args));
  return handle;
}

function setInterval(callback: Callback, ms?: number, ...args: unknown[]): NodeJS.Timeout {
  return ownedTimer(true, ms, () => callback(...args));
}

function clear(handle: NodeJS.Timeout | undefined): void {
  if (typeof handle === "object" && handle) sleeping.delete(handle);
  real.clearTimeout(handle);
}

/** Between two runs the working folder is the test's own, so a timer that is due then waits for its next turn. */
function ownedTimer(repeats: boolean, ms: number | undefined, work: () => void): NodeJS.Timeout {
  const [home, owner] = [machine, running];
  const stop = (): void => {
    real.clearInterval(timer);
    owner.cleanups.delete(stop);
  };
  const timer = real.setInterval(() => {
    if (!home.isRunning) return;
    if (!repeats) stop();
    work();
  }, ms);
  owner.cleanups.add(stop);
  return timer.unref();
}

export const timerGlobals = { setTimeout, setInterval, clearTimeout: clear, clearInterval: clear };
