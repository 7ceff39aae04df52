import { readdirSync, readlinkSync, realpathSync } from "node:fs";
import { alive, fixture } from "./project.ts";

/** A config entry. Its tools are `${name}_pid` and so on. */
export function unruly(name, { env = {}, ...policy } = {}) {
  return { path: fixture("unruly.mjs"), env: { NAME: name, ...env }, ...policy };
}

/** The plugins that have noted `what` in the project's lives.txt, in order. */
export function noted(app, what) {
  const lines = app.read("lives.txt").split("\n");
  return lines.filter((line) => line.startsWith(`${what} `)).map((line) => line.split(" ")[1]);
}

/** Asked of the kernel: every living process that works in the project's folder. Linux only. */
export function processesOf(app) {
  const folder = realpathSync(app.folder);
  const worksThere = (pid) => {
    try {
      return readlinkSync(`/proc/${pid}/cwd`) === folder;
    } catch {
      return false;
    }
  };
  return readdirSync("/proc").map(Number).filter(Boolean).filter(worksThere).filter(alive);
}
