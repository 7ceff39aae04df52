import { expect } from "vitest";
import { fixture, obedient, project } from "./project.ts";
import { startWorld } from "./world.ts";

/** A prompt for the chart in the fixtures. */
export const go = (state, input = {}) => JSON.stringify({ go: state, ...input });

export const hourMs = 3_600_000;

export async function charted(config = {}, files = {}) {
  const world = await startWorld();
  const plugins = { effects: world.plugin() };
  const app = project({ model: obedient, agent: fixture("chart.ts"), plugins, ...config }, files);
  const asleep = (id) => expect.poll(() => app.pidOf(`session:${id}`)).toBeUndefined();
  /** The processes that these commands start find that `ms` have passed. */
  const later = (ms) => app.write("clock.txt", String(ms));
  const env = { NODE_OPTIONS: `--require ${JSON.stringify(fixture("clock.cjs"))}` };
  const clocked = (...args) => app.spawn(args, { env });
  return { world, app, asleep, later, clocked };
}

export async function kept(session) {
  return (await session.snapshot()).context.kept;
}

/** The session's next event of this type. */
export async function heard(session, type, after = 0) {
  for await (const event of session.events({ after })) if (event.type === type) return event;
}
