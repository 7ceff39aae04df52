import type { FailpointHook } from "../../actors/node/failpoints.ts";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { DrillMessage } from "../../supervision/faults/fault.ts";
import { IpcChannel } from "../../supervision/os/ipc-channel.ts";

/**
 * Connects to a drill, and returns the hook that reports each failpoint and waits there until the
 * drill releases it.
 */
export async function connectFailpoints(drill: RouterAddress): Promise<FailpointHook> {
  const channel = await IpcChannel.dial<number, DrillMessage>(drill);
  // Wait for the welcome now. Loading the user's code could delay the hello too long, and there is
  // no second dial.
  if (!channel || !(await channel.welcomed)) {
    throw new LogosError("link_lost", "The drill that started this system does not answer.");
  }
  const waiting = new Map<number, () => void>();
  let count = 0;
  let closed = false;
  channel.messages.listen((n) => {
    waiting.get(n)?.();
    waiting.delete(n);
  });
  void channel.closed.then(() => {
    closed = true;
    for (const resume of waiting.values()) resume();
  });
  return (failpoint) =>
    new Promise((resolve) => {
      if (closed) return resolve();
      count += 1;
      waiting.set(count, resolve);
      channel.send({ ...failpoint, n: count, pid: process.pid });
    });
}
