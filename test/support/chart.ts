import { callingModel, fixture, project } from "./project.ts";
import { sharedSystem } from "./shared-system.ts";
import { startWorld } from "./world.ts";

/** Returns a prompt that sends fixtures/chart.ts to `state`, with this input. */
export const go = (state, input = {}) => JSON.stringify({ go: state, ...input });

export const hourMs = 3_600_000;

const configIn = (world) => ({
  model: callingModel,
  agent: fixture("chart.ts"),
  plugins: { effects: world.plugin() },
});

/** Returns the system that the tests of a file share, whose agent is fixtures/chart.ts. */
export const sharedChart = sharedSystem(configIn);

/** The same as `sharedChart` and `chartProject`, for fixtures/patterns.ts. */
const patterns = { agent: fixture("patterns.ts") };
export const sharedPatterns = sharedSystem((world) => ({ ...configIn(world), ...patterns }));
export const patternsProject = (config = {}) => chartProject({ ...patterns, ...config });

/** Returns a project whose agent is fixtures/chart.ts, with functions that control its clock. */
export async function chartProject(config = {}, files = {}) {
  const world = await startWorld();
  const app = project({ ...configIn(world), ...config }, files);
  /** Puts the clock `ms` ahead, for harnesses and for the processes of `spawnWithClock`. */
  const advanceClock = (ms) => app.write("clock.txt", String(ms));
  const env = { NODE_OPTIONS: `--require ${JSON.stringify(fixture("clock.cjs"))}` };
  const spawnWithClock = (...args) => app.spawn(args, { env });
  return { world, app, advanceClock, spawnWithClock };
}

/** Returns the outputs and errors that fixtures/chart.ts has kept in its context. */
export async function keptBy(session) {
  return (await session.snapshot()).context.kept;
}

/** Waits for the session's first event of this type after the position `after`. */
export async function nextEvent(session, type, after = 0) {
  for await (const event of session.events({ after })) if (event.type === type) return event;
}
