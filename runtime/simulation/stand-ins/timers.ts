import { untilAborted } from "../../../protocol/async/cancel-token.ts";
import { machine, running } from "../machine/machine.ts";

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
