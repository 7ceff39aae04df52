// Runs a user's code on the simulated machine. That code may wait for a real file or socket, which the
// machine cannot see. So the machine pauses until the code has ended, or has begun to wait for something
// that is simulated. Only one piece of it runs at a time, which keeps a run repeatable.
import { machine, running } from "./machine.ts";
import type { SimProcess } from "./process.ts";

type Call = { what: string; owner: SimProcess; hasEnded: boolean };

/** How long the machine waits, in real time. */
const limitMs = 30_000;

/** The call for which the machine is paused. */
let current: Call | undefined;
let limit: NodeJS.Timeout | undefined;

/** `what` names the code in an error, as in "The tool pay". */
export function runUserCode<T>(what: string, work: () => T): Promise<Awaited<T>> {
  const [own, owner] = [machine, running];
  const call = { what, owner, hasEnded: false };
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

function pauseFor(call: Call): void {
  const own = machine;
  const advice = "Stub it, or have it wait with the setTimeout of node:timers/promises.";
  const error = (): Error =>
    new Error(`${call.what} has not ended after ${limitMs / 1000} s. ${advice}`);
  current = call;
  own.pause();
  limit = globalThis.setTimeout(() => own.fail(error()), limitMs);
}

function release(): void {
  current = undefined;
  globalThis.clearTimeout(limit);
  machine.resume();
}
