import { EventEmitter, once } from "node:events";
import { createServer } from "node:net";
import { createInterface } from "node:readline";
import { onTestFinished } from "vitest";
import { fixture } from "./project.ts";

/**
 * Starts the server that the fixtures' tools act on. The server runs in the test's process, so it
 * counts their runs from outside Logos. A call with `hold` waits until the test releases its run.
 */
export async function openWorld() {
  const runs = [];
  const arrivals = new EventEmitter();
  const server = createServer((socket) => {
    const lines = createInterface({ input: socket }).on("error", () => {});
    lines.once("line", (line) => {
      const run = { ...JSON.parse(line), release: () => socket.end() };
      runs.push(run);
      if (!run.hold) run.release();
      arrivals.emit("run");
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const env = { WORLD_PORT: String(server.address().port) };
  return {
    runs,
    env,
    plugin: (file = "effects.ts") => ({ path: fixture(file), env }),
    /** Resolves to the nth run of any tool, counted from 1, once that run has begun. */
    async run(n) {
      while (runs.length < n) await once(arrivals, "run");
      return runs[n - 1];
    },
    close() {
      for (const run of runs) run.release();
      server.close();
    },
  };
}

/** Opens a world that is closed when the test ends. */
export async function startWorld() {
  const world = await openWorld();
  onTestFinished(world.close);
  return world;
}
