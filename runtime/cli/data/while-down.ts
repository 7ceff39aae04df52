import { LogosError } from "../../../protocol/errors.ts";
import type { Home } from "../../../supervision/local/home.ts";
import { stopOrphans } from "../../../supervision/shut-down.ts";

/** Runs `work` with the home's lock, so that nothing starts there meanwhile. Throws if Logos is running. */
export async function whileDown<T>(home: Home, work: () => Promise<T>): Promise<T> {
  const lock = home.liveRecord() ? undefined : await stopOrphans(home);
  if (!lock) {
    const message = `Logos is running on ${home.path}. Stop it first, with \`logos down\`.`;
    throw new LogosError("already_running", message);
  }
  home.removeRecord();
  return work().finally(lock.release);
}
