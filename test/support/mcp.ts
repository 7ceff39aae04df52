import { existsSync } from "node:fs";
import { join } from "node:path";
import { fixture, root } from "./project.ts";

/** Returns the entry in `mcpServers` for fixtures/mcp-server.mjs. */
export function server(more = {}, ...flaws) {
  return { command: process.execPath, args: [fixture("mcp-server.mjs"), ...flaws], ...more };
}

export function official(name, ...args) {
  const script = join(root, "node_modules/@modelcontextprotocol", `server-${name}/dist/index.js`);
  return { command: process.execPath, args: [script, ...args] };
}

export const textOf = ({ content }) => content[0].text;

/** Returns the pid of each run of a tool, as fixtures/mcp-server.mjs recorded them in runs.txt. */
export function runsOf(app, what) {
  const lines = existsSync(app.path("runs.txt")) ? app.read("runs.txt").split("\n") : [];
  return lines
    .filter((line) => line.startsWith(`${what} `))
    .map((line) => Number(line.split(" ")[1]));
}
