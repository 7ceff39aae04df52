import { systemCode } from "../../protocol/errors.ts";
import { onWindows } from "./process-id.ts";

const pauseMs = 5;
const maxTries = 200;

/**
 * Retries a file operation on Windows, which refuses to replace a file that is being read, and to
 * open one that is being replaced.
 */
export function retryWhileBusy<T>(work: () => T): T {
  for (let tries = 1; ; tries += 1) {
    try {
      return work();
    } catch (error) {
      const busy = onWindows() && /^(EPERM|EACCES|EBUSY)$/.test(systemCode(error));
      if (!busy || tries === maxTries) throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, pauseMs);
    }
  }
}
