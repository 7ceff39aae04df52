import { hasCode } from "../protocol/errors.ts";
import { claimHome } from "./claim.ts";
import type { Home } from "./home.ts";
import { endWithin, isAlive, systemStopMs } from "./process-id.ts";

/** Stops whatever runs on a home, even if it does not answer. Tells whether anything did. */
export async function shutDown(home: Home): Promise<boolean> {
  const record = home.record();
  if (!record) return false;
  const { supervisor, children } = record;
  const wasRunning = [supervisor, ...children].some(isAlive);
  if (isAlive(supervisor)) {
    process.kill(supervisor.pid, "SIGTERM");
    await endWithin(supervisor, systemStopMs);
  }
  if (!home.record()) return wasRunning;
  try {
    // The supervisor was killed. Claiming the home ends whatever it left.
    const claim = await claimHome(home);
    home.withdraw();
    claim.release();
  } catch (error) {
    // A client has started another since, which is not the one that was to be stopped.
    if (!hasCode(error, "already_running")) throw error;
  }
  return wasRunning;
}
