import { afterEach, beforeEach } from "vitest";
import { fixture } from "../support/project.ts";
import { sharedSystem } from "../support/shared-system.ts";

export const reportingModel = { provider: "scripted", script: fixture("reporter.ts") };

/** Returns the `{ app, logos, world }` of a shared system, whose streams are verified after each test. */
export function verifiedSystem(configIn, files) {
  const open = sharedSystem(
    (world) => ({ model: reportingModel, supervision: { maxRestarts: 100 }, ...configIn(world) }),
    files,
  );
  const system = {};
  beforeEach(async () => void Object.assign(system, await open()));
  afterEach(() => system.app.expectVerified());
  return system;
}

/** Reads a session's events, up to the `nth` of the type `last`. */
export async function eventsUntil(session, last = "end", nth = 1) {
  const events = [];
  for await (const event of session.events()) {
    events.push(event);
    if (events.filter(({ type }) => type === last).length === nth) return events;
  }
}
