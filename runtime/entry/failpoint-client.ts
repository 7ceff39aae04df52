import type { FailpointHook } from "../../actors/node/failpoints.ts";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { DrillMessage } from "../../supervision/faults/fault.ts";
import { IpcChannel } from "../../supervision/os/ipc-channel.ts";

/** Tells a drill of each point that this process reaches, and waits there until it is let go. */
export async function connectFailpoints(drill: RouterAddress): Promise<FailpointHook> {
  const line = await IpcChannel.dial<number, DrillMessage>(drill);
  // Loading the user's code could hold the hello back for too long, and this line is dialled once.
  if (!line || !(await line.welcomed)) {
    throw new LogosError("link_lost", "The drill that started this system does not answer.");
  }
  const waiting = new Map<number, () => void>();
  let count = 0;
  let closed = false;
  line.hear = (n) => {
    waiting.get(n)?.();
    waiting.delete(n);
  };
  void line.closed.then(() => {
    closed = true;
    for (const goOn of waiting.values()) goOn();
  });
  return (moment) =>
    new Promise((resolve) => {
      if (closed) return resolve();
      count += 1;
      waiting.set(count, resolve);
      line.send({ ...moment, n: count, pid: process.pid });
    });
}
