import type { Bus } from "./bus.ts";
import { sessionAddress } from "./names.ts";

/**
 * Says when a session's transcript may have grown, and returns the function that stops. A lost
 * announcement is made up for when the link is back, or when the session's process comes or goes.
 */
export function watchSession(bus: Bus, session: string, onHint: () => void): () => void {
  const address = sessionAddress(session);
  const standing = (): string =>
    [bus.connected, !bus.closed, bus.table.generation, bus.table.node(address)?.incarnation].join();
  let seen = standing();
  const stops = [
    bus.subscribe(address, onHint),
    bus.changes.listen(() => {
      if (standing() === seen) return;
      seen = standing();
      onHint();
    }),
  ];
  return () => {
    for (const stop of stops) stop();
  };
}
