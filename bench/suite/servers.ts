import { type ChildProcess, fork, type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { createInterface } from "node:readline";
import { usualRounds } from "./load.ts";
import { standInTitle } from "./processes.ts";

async function during<Ready, T>(
  child: ChildProcess,
  ready: Promise<Ready>,
  work: (ready: Ready) => Promise<T>,
): Promise<T> {
  const exited = once(child, "exit");
  const failed = exited.then(() => Promise.reject(new Error(`${child.spawnfile} did not start.`)));
  try {
    return await work(await Promise.race([ready, failed]));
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
  const child = spawn(command, args, { ...options, stdio: ["ignore", "pipe", "pipe"] });
  const isReady = new Promise((resolve) => {
    for (const input of [child.stdout, child.stderr])
      createInterface({ input }).on("line", (line) => ready.test(line) && resolve(line));
  });
  return during(child, isReady, work);
}

/** Runs `work` with the first message that a script sends, and stops the script after. */
export function withScript<Message, T>(
  script: URL,
  args: string[],
  work: (message: Message) => Promise<T>,
): Promise<T> {
  const child = fork(script, args, { execArgv: [] });
  return during(child, once(child, "message"), ([message]) => work(message));
}

/** Runs `work` with the address of a model that streams a usual turn. */
export function withStandInModel<T>(work: (baseUrl: string) => Promise<T>): Promise<T> {
  return withScript(
    new URL("stand-in-model.mjs", import.meta.url),
    [standInTitle, String(usualRounds)],
    ({ port }: AddressInfo) => work(`http://127.0.0.1:${port}/v1`),
  );
}
