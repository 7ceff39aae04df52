import { untilAborted } from "../../../protocol/stop.ts";
import { machine, running } from "../machine.ts";

export function setTimeout(
  ms: number,
  _?: undefined,
  { signal }: { signal?: AbortSignal } = {},
): Promise<void> {
  const slept = new Promise<void>((resolve) => machine.schedule(running, ms, resolve));
  return signal ? untilAborted(slept, signal) : slept;
}

export function setImmediate(): Promise<void> {
  return setTimeout(0);
}
