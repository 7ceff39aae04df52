import { backoffMs } from "../async/backoff.ts";
import { sessionAddress } from "../names.ts";
import type { Bus } from "./bus.ts";

const firstReminderMs = 1000;
const longestReminderMs = 60_000;

/**
 * Says when a session's transcript may have grown, and returns the function that stops. A lost
 * announcement is made up for when the link is back, or when the session's process comes or goes.
 * A removal has no such sign, and may come before the subscription has reached the router, so there
 * is also a hint from time to time.
 */
export function watchSession(bus: Bus, session: string, onHint: () => void): () => void {
  const address = sessionAddress(session);
  const standing = (): string =>
    [bus.connected, !bus.closed, bus.table.generation, bus.table.node(address)?.incarnation].join();
  let seen = standing();
  let reminder: NodeJS.Timeout;
  const remind = (nth: number): void => {
    const ring = (): void => {
      remind(nth + 1);
      onHint();
    };
    reminder = setTimeout(ring, backoffMs(nth, firstReminderMs, longestReminderMs)).unref();
  };
  remind(1);
  const stops = [
    () => clearTimeout(reminder),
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
