import { onTestFinished } from "vitest";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { sharedByFile } from "./per-file.ts";
import { Project } from "./project.ts";
import { openWorld } from "./world.ts";

/**
 * Returns a function that gives each test of a file the same running system, which saves most of a
 * short test's time. When a test ends, its sessions are removed and the world forgets its runs. The
 * plugins keep their state, so a test that counts on a first value needs a project of its own.
 */
export function sharedSystem(configIn: (world) => object, files = {}) {
  const system = sharedByFile(
    async () => {
      const world = await openWorld();
      const app = new Project(configIn(world), files);
      return { world, app, logos: await app.start() };
    },
    async ({ world, app }) => {
      world.close();
      await app.remove();
    },
  );
  return async () => {
    const { world, app, logos } = await system();
    onTestFinished(async () => {
      for (const run of world.runs) run.release();
      const transcript = new SqliteTranscript(app.home);
      for (const name of await transcript.list("session")) {
        // A sub-agent's session has already been removed with its parent, which is listed first.
        const exists = await transcript.has({ kind: "session", name });
        if (exists) await logos.session(name).remove({ force: true });
      }
      world.runs.length = 0;
    });
    return { world, app, logos };
  };
}
