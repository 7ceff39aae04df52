// Runs a user's code on the simulated machine. That code may wait for a real file or socket, which the
// machine cannot see. So the machine pauses until the code has ended, or has begun to wait for something
// that is simulated. Only one piece of it runs at a time, which keeps a run repeatable.
import { untilAborted } from "../../../protocol/async/cancel-token.ts";
import { machine, running } from "./machine.ts";
import type { SimProcess } from "./process.ts";

/** `realWork` is how many real requests were open when the call last began to run. */
type Call = { what: string; owner: SimProcess; hasEnded: boolean; realWork: number };

/** How long the machine waits, in real time. */
const limitMs = 30_000;

/** The call for which the machine is paused. */
let current: Call | undefined;
let limit: NodeJS.Timeout | undefined;
/** The real variables that the current call's own have replaced. */
let replaced: [name: string, value: string | undefined][] = [];

const real = globalThis.process;

/** `what` names the code in an error, as in "The tool pay". */
export function runUserCode<T>(what: string, work: () => T): Promise<Awaited<T>> {
  const [own, owner] = [machine, running];
  const call = { what, owner, hasEnded: false, realWork: 0 };
  owner.userCalls += 1;
  return new Promise((resolve, reject) => {
    const end = (settle: () => void): void => {
      call.hasEnded = true;
      owner.userCalls -= 1;
      own.schedule(owner, 0, settle);
      if (current === call) release();
    };
    own.schedule(owner, 0, () => {
      pauseFor(call);
      (async () => await work())().then(
        (value) => end(() => resolve(value as Awaited<T>)),
        (error) => end(() => reject(error)),
      );
    });
  });
}

/** Lets the machine run while the user's code waits for something in it. */
export function waitInSimulation<T>(simulated: Promise<T>): Promise<T> {
  const [own, call] = [machine, current];
  if (!call) return simulated;
  // The code may start several waits at once, and all of them belong to this call.
  globalThis.setImmediate(() => current === call && release());
  return new Promise((resolve, reject) => {
    const goOn = (settle: () => void): void =>
      void own.schedule(call.owner, 0, () => {
        if (!call.hasEnded) pauseFor(call);
        settle();
      });
    simulated.then(
      (value) => goOn(() => resolve(value)),
      (error) => goOn(() => reject(error)),
    );
  });
}

/**
 * Sleeps on the simulated clock, but first lets the call's real requests end, for up to `ms` of real
 * time. The sleep may be the time limit on one of them, and would otherwise always win.
 */
export async function sleepInSimulation(ms: number, signal?: AbortSignal): Promise<void> {
  const [own, owner, call] = [machine, running, current];
  const deadline = globalThis.performance.now() + ms;
  const isBusy = (): boolean =>
    !!call &&
    current === call &&
    countRealWork() > call.realWork &&
    globalThis.performance.now() < deadline;
  if (call) await new Promise(globalThis.setImmediate);
  while (isBusy()) await new Promise((resolve) => globalThis.setTimeout(resolve, 1));
  const slept = new Promise<void>((resolve) => own.schedule(owner, ms, resolve));
  const ended = signal ? untilAborted(slept, signal) : slept;
  return current === call ? waitInSimulation(ended) : ended;
}

function countRealWork(): number {
  return real.getActiveResourcesInfo().filter((kind) => !/^(Timeout|Immediate)$/.test(kind)).length;
}

function pauseFor(call: Call): void {
  const own = machine;
  const advice = "Stub it, or have it wait with the setTimeout of node:timers/promises.";
  const error = (): Error =>
    new Error(`${call.what} has not ended after ${limitMs / 1000} s. ${advice}`);
  current = call;
  call.realWork = countRealWork();
  own.pause();
  limit = globalThis.setTimeout(() => own.fail(error()), limitMs);
  // Installed packages and child processes read the real variables.
  const { env } = call.owner;
  const differing = Object.keys(env).filter((name) => env[name] !== own.hostEnv[name]);
  replaced = differing.map((name) => [name, real.env[name]]);
  for (const name of differing) real.env[name] = env[name];
}

/** Ends the pause for the user's code. Call this too when a run has failed in the middle of that code. */
export function release(): void {
  current = undefined;
  globalThis.clearTimeout(limit);
  for (const [name, value] of replaced.splice(0)) {
    if (value === undefined) delete real.env[name];
    else real.env[name] = value;
  }
  machine.resume();
}
