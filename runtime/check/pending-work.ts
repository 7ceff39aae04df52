import { createHook } from "node:async_hooks";

const waitMs = 1000;

/** Runs `work`, then waits up to `waitMs` for the timers and disk I/O that it did not await. */
export async function withPendingWork<T>(work: () => Promise<T>): Promise<T> {
  const pending = new Map<number, { hasRef?(): boolean }>();
  let check = (): void => {};
  let late = false;
  // Create this timer before the hook is enabled, so that it does not count as pending.
  const timer = setTimeout(() => {
    late = true;
    check();
  }, waitMs);
  // Check on the next tick, because the operation that just ended may be about to start another.
  const end = (id: number): unknown => pending.delete(id) && setImmediate(() => check());
  const hook = createHook({
    init(id, type, _, resource) {
      if (/^(FSREQ|FILEHANDLECLOSEREQ|Timeout)/.test(type)) pending.set(id, resource);
    },
    after: end,
    destroy: end,
  }).enable();
  try {
    const result = await work();
    late = false;
    timer.refresh();
    await new Promise<void>((resolve) => {
      check = () =>
        (late || [...pending.values()].every((each) => each.hasRef?.() === false)) && resolve();
      setImmediate(check);
    });
    return result;
  } finally {
    hook.disable();
    clearTimeout(timer);
  }
}
