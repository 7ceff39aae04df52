import { setTimeout as sleep } from "node:timers/promises";

const pollMs = 50;

/** Returns a controller that aborts at the first Ctrl-C, SIGTERM or SIGHUP. */
export function interruption(): AbortController {
  const interrupt = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"])
    process.once(signal, () => interrupt.abort());
  return interrupt;
}

/** Calls `showNew` repeatedly, for `--follow`, until interrupted or until stdout is closed. */
export async function untilInterrupted(showNew: () => unknown): Promise<void> {
  const interrupt = interruption();
  process.stdout.once("error", () => interrupt.abort());
  do await showNew();
  while (await sleep(pollMs, true, { signal: interrupt.signal }).catch(() => false));
}
