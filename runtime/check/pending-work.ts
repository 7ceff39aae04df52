import { createHook } from "node:async_hooks";

const patienceMs = 1000;

/** Also waits, for a while, for the timers and the disk work that `work` started and did not await. */
export async function withPendingWork<T>(work: () => Promise<T>): Promise<T> {
  const pending = new Map<number, { hasRef?(): boolean }>();
  let look = (): void => {};
  let late = false;
  // Made first, so that it is not one of them.
  const timer = setTimeout(() => {
    late = true;
    look();
  }, patienceMs);
  // Later, since what has just ended may be about to start something else.
  const end = (id: number): unknown => pending.delete(id) && setImmediate(() => look());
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
      look = () =>
        (late || [...pending.values()].every((each) => each.hasRef?.() === false)) && resolve();
      setImmediate(look);
    });
    return result;
  } finally {
    hook.disable();
    clearTimeout(timer);
  }
}
