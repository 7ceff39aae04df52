import { execFile } from "node:child_process";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import { project, root } from "../support/project.ts";
import { sharedData } from "../support/shared-data.ts";

const folder = sharedData("bfcl");

test.skipIf(!long || !folder)("a sample of the benchmark survives its kills", async () => {
  const tasks = readFileSync(join(folder, "trace.jsonl"), "utf8").split("\n");
  // One task has a single turn, and so gets no fault. The last task needs the widened schema.
  const sample = [0, 46, 60, 110, 173].map((n) => tasks[n]).join("\n");
  const app = project(undefined, { "trace.jsonl": sample });
  symlinkSync(join(folder, "tools"), app.path("tools"));
  const jiti = join(root, "node_modules/.bin/jiti");
  const args = [
    join(root, "bench/bfcl/main.ts"),
    "--json",
    "--only",
    "logos",
    "--data",
    app.folder,
  ];
  const { stdout } = await promisify(execFile)(jiti, args);
  const turns = sample.split("\n").flatMap((line) => JSON.parse(line).turns).length;
  expect(JSON.parse(stdout).logos).toMatchObject({
    sessions: 5,
    survived: 5,
    faults: 4,
    delivered: turns,
    wasted: 0,
    lost: 0,
    repeated: 0,
  });
});
