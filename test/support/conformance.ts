import { execFile } from "node:child_process";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { expect } from "vitest";
import { fixture, root } from "./project.ts";

const kit = [
  "--import",
  pathToFileURL(fixture("mcp-conformance-node-20.mjs")).href,
  join(root, "node_modules/@modelcontextprotocol/conformance/dist/index.js"),
];

/** Runs @modelcontextprotocol/conformance, and returns what it prints. Rejects if it fails. */
export async function runKit(cwd, ...args) {
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [...kit, ...args], {
    cwd,
  });
  return stdout + stderr;
}

export async function expectToPass(app, ...args) {
  const output = await runKit(app.folder, ...args);
  expect(output, args.at(-1)).toMatch(/Passed: (\d+)\/\1, 0 failed, 0 warnings/);
}
