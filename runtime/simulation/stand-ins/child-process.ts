import { EventEmitter } from "node:events";
import { machine, running } from "../machine/machine.ts";

/** The bundler turns the body of each entry point into this function. */
type EntryPoint = { main(): Promise<void> };

/** Starts one of Logos's two entry points, in a simulated process. */
export function spawn(
  _: string,
  [file = ""]: string[],
  { env }: { env?: Record<string, string> },
): EventEmitter {
  const handle = new EventEmitter();
  if (!machine.effect()) return handle;
  const parent = running;
  const supervises = file.endsWith("supervisor.cjs");
  const child = machine.spawn(supervises ? "supervisor" : "spare", env ?? parent.env);
  const loading = supervises ? import("../../entry/supervisor.ts") : import("../../entry/child.ts");
  const startMs = 1 + 20 * machine.random() + machine.latencyMs();
  const startsAt = machine.now + startMs;
  const toChild = (act: () => void): unknown =>
    machine.schedule(child, Math.max(startsAt - machine.now, 0) + 1, act);
  const disconnect = (): unknown =>
    toChild(() => {
      child.connected = false;
      child.emit("disconnect");
    });

  machine.schedule(child, startMs, async () => ((await loading) as unknown as EntryPoint).main());
  child.cleanups.add(({ code, signal }) =>
    machine.schedule(parent, machine.latencyMs(), () => {
      for (const event of ["exit", "close"]) handle.emit(event, code, signal);
    }),
  );
  if (!supervises) return Object.assign(handle, { pid: child.pid });
  child.connected = true;
  child.send = (message, sent) => {
    machine.schedule(parent, 0, () => handle.emit("message", message));
    sent();
  };
  parent.cleanups.add(disconnect);
  const send = (message: unknown): unknown => toChild(() => child.emit("message", message));
  return Object.assign(handle, { pid: child.pid, connected: true, send, disconnect, unref() {} });
}

export function spawnSync(): never {
  throw new Error("The simulated machine has no other programs.");
}
