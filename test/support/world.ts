import { EventEmitter, once } from "node:events";
import { createServer } from "node:net";
import { createInterface } from "node:readline";
import { onTestFinished } from "vitest";
import { fixture } from "./project.ts";

/**
 * What the fixtures' tools act on. It lives in the test's process, so it counts their runs from
 * outside Logos, and can keep a tool in the middle of its call for as long as a test needs.
 */
export async function startWorld() {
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
  onTestFinished(() => {
    for (const run of runs) run.release();
    server.close();
  });
  const env = { WORLD_PORT: String(server.address().port) };
  return {
    runs,
    env,
    plugin: (file = "effects.ts") => ({ path: fixture(file), env }),
    /** The nth run of any tool, from 1, once it has begun. */
    async run(n) {
      while (runs.length < n) await once(arrivals, "run");
      return runs[n - 1];
    },
  };
}
