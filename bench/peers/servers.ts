import { type ChildProcess, fork, type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

async function during<T>(
  child: ChildProcess,
  ready: Promise<unknown>,
  work: () => Promise<T>,
): Promise<T> {
  const exited = once(child, "exit");
  try {
    await Promise.race([
      ready,
      exited.then(() => Promise.reject(new Error(`${child.spawnfile} did not start.`))),
    ]);
    return await work();
  } finally {
    child.kill("SIGINT");
    await exited;
  }
}

/** Runs `work` once a server has written that it is `ready`, and stops the server after. */
export function withServer<T>(
  [command = "", ...args]: string[],
  ready: RegExp,
  work: () => Promise<T>,
  options: SpawnOptions = {},
): Promise<T> {
  const child = spawn(command, args, { ...options, stdio: ["ignore", "ignore", "pipe"] });
  const isReady = new Promise((resolve) =>
    createInterface({ input: child.stderr }).on(
      "line",
      (line) => ready.test(line) && resolve(line),
    ),
  );
  return during(child, isReady, work);
}

export function withResponder<T>(
  kind: "ws" | "nats",
  port: number,
  work: () => Promise<T>,
): Promise<T> {
  const child = fork(
    fileURLToPath(new URL("responder.mjs", import.meta.url)),
    [kind, String(port)],
    { execArgv: [] },
  );
  return during(child, once(child, "message"), work);
}
