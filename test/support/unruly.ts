import { readdirSync, readlinkSync, realpathSync } from "node:fs";
import { fixture, isRunning } from "./project.ts";

/** Returns the config of fixtures/unruly.mjs, with tools named `${name}_pid` and so on. */
export function unruly(name, { env = {}, ...policy } = {}) {
  return { path: fixture("unruly.mjs"), env: { NAME: name, ...env }, ...policy };
}

/** Returns the names of the plugins that have logged `what` in the project's lives.txt, in order. */
export function pluginsThatLogged(app, what) {
  const lines = app.read("lives.txt").split("\n");
  return lines.filter((line) => line.startsWith(`${what} `)).map((line) => line.split(" ")[1]);
}

/** Returns every running process whose working folder is the project's, from Linux's /proc. */
export function processesOf(app) {
  const folder = realpathSync(app.folder);
  const worksThere = (pid) => {
    try {
      return readlinkSync(`/proc/${pid}/cwd`) === folder;
    } catch {
      return false;
    }
  };
  return readdirSync("/proc").map(Number).filter(Boolean).filter(worksThere).filter(isRunning);
}
