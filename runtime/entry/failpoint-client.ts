import { existsSync, writeFileSync } from "node:fs";
import { CrashPoints } from "../../actors/node/crash-points.ts";
import type { AroundRun, FailpointHook } from "../../actors/node/failpoints.ts";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { DrillMessage, Release } from "../../supervision/faults/fault.ts";
import { IpcChannel } from "../../supervision/os/ipc-channel.ts";

/** A paused tool goes on after this long, in case the drill itself has been killed. */
const longestPauseMs = 120_000;

/**
 * Connects to a drill, and returns the hook that reports each failpoint and waits there until the
 * drill releases it.
 */
export async function connectFailpoints(
  drill: RouterAddress,
  runsTools: boolean,
): Promise<FailpointHook> {
  const channel = await IpcChannel.dial<Release, DrillMessage>(drill);
  // Wait for the welcome now. Loading the user's code could delay the hello too long, and there is
  // no second dial.
  if (!channel || !(await channel.welcomed)) {
    throw new LogosError("link_lost", "The drill that started this system does not answer.");
  }
  const crashPoints = runsTools ? new CrashPoints() : undefined;
  const waiting = new Map<number, (around?: AroundRun) => void>();
  let count = 0;
  let closed = false;
  channel.messages.listen(({ n, pause }) => {
    waiting.get(n)?.(pause && crashPoints && pausing(crashPoints, pause));
    waiting.delete(n);
  });
  void channel.closed.then(() => {
    closed = true;
    for (const resume of waiting.values()) resume();
  });
  return (failpoint) =>
    new Promise((resolve) => {
      if (closed) return resolve(undefined);
      count += 1;
      waiting.set(count, resolve);
      channel.send({ ...failpoint, n: count, pid: process.pid });
    });
}

function pausing(
  crashPoints: CrashPoints,
  { inside, file }: Required<Release>["pause"],
): AroundRun {
  const block = (): void => {
    writeFileSync(file, "");
    const deadline = performance.now() + longestPauseMs;
    while (existsSync(file) && performance.now() < deadline)
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
  };
  return (run) => crashPoints.during(run, (nth) => nth === inside && block());
}
