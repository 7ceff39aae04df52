import { setTimeout as sleep } from "node:timers/promises";

const pollMs = 50;

/** For a command that stays until it is told to leave: aborts at the first Ctrl-C, TERM or HUP. */
export function interruption(): AbortController {
  const interrupt = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"])
    process.once(signal, () => interrupt.abort());
  return interrupt;
}

/** For `--follow`. It also ends when the reader of its output has left. */
export async function untilInterrupted(showNew: () => unknown): Promise<void> {
  const interrupt = interruption();
  process.stdout.once("error", () => interrupt.abort());
  do await showNew();
  while (await sleep(pollMs, true, { signal: interrupt.signal }).catch(() => false));
}
