import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { current } from "./options.ts";

export interface Served {
  child: ChildProcess;
  /** Resolves to the server's address once it listens, or to undefined if it ends first. */
  url: Promise<string | undefined>;
  /** Resolves to its exit code, or to the signal that ended it. */
  ended: Promise<number | string>;
}

export const keyOf = (owner: string): string => `${owner}-0123456789abcdef`;

/** Returns the config's `server`, with a key for each owner and the default limits. */
export const serverFor = (owners: string[]): { auth: { keys: Record<string, string> } } => ({
  auth: { keys: Object.fromEntries(owners.map((owner) => [owner, keyOf(owner)])) },
});

/** Starts `logos serve` for the `logos.json` in `folder`, on a free port. Its log goes to a file there. */
export function serveIn(folder: string, ...flags: string[]): Served {
  const log = openSync(join(folder, "server.log"), "a");
  const args = [join(current, "dist/programs/logos.cjs"), "serve", "--port", "0", ...flags];
  const child = spawn(process.execPath, args, { cwd: folder, stdio: ["ignore", "pipe", log] });
  closeSync(log);
  const ended = once(child, "exit").then(([code, signal]) => code ?? signal);
  const line = once(createInterface({ input: child.stdout as Readable }), "line");
  return { child, ended, url: Promise.race([line.then(([url]) => url), ended.then(() => {})]) };
}
