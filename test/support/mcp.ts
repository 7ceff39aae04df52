import { existsSync } from "node:fs";
import { join } from "node:path";
import { fixture, root } from "./project.ts";

/** The entry in `mcpServers` for the server in the fixtures. */
export function server(more = {}, ...flaws) {
  return { command: process.execPath, args: [fixture("mcp-server.mjs"), ...flaws], ...more };
}

export function official(name, ...args) {
  const script = join(root, "node_modules/@modelcontextprotocol", `server-${name}/dist/index.js`);
  return { command: process.execPath, args: [script, ...args] };
}

export const textOf = ({ content }) => content[0].text;

/** The pid of each run of one of that server's tools, as it wrote them down itself. */
export function runsOf(app, what) {
  const lines = existsSync(app.path("runs.txt")) ? app.read("runs.txt").split("\n") : [];
  return lines
    .filter((line) => line.startsWith(`${what} `))
    .map((line) => Number(line.split(" ")[1]));
}
