import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import { project, root } from "../support/project.ts";

const timeout = 400_000;

test.runIf(long)("a named drill runs by itself", async () => {
  const { violations, faults } = await project().json("drill", "tool-kills");
  expect([violations, faults.map(({ redone }) => redone)]).toEqual([[], Array(10).fill(1)]);
});

test.runIf(long)(
  "`drill paper` passes every named drill, beside the paper's figures",
  {
    timeout,
  },
  async () => {
    const app = project();
    const drills = await app.json("drill", "paper");
    const listed = await app.json("drill", "--list");
    expect([...drills.map(({ name }) => name), "paper"]).toEqual(listed.map(({ name }) => name));
    expect(drills.flatMap(({ violations }) => violations)).toEqual([]);
    expect(drills.map(({ faults, sessions }) => [faults.length, sessions.length])).toEqual([
      [80, 80],
      [20, 1],
      [10, 1],
      [3, 3],
      [15, 1],
      [0, 1],
    ]);
    expect(drills[0].figures[0]).toMatchObject({ ours: "80 of 80", paper: "80 of 80" });
    expect(drills[2].faults.map(({ redone }) => redone)).toEqual(Array(10).fill(1));
  },
);

test.runIf(long)(
  "a short soak strikes every kind of process and loses no session",
  { timeout },
  async () => {
    const jiti = join(root, "node_modules/.bin/jiti");
    const args = [
      "bench/soak/drill.ts",
      "--faults",
      "30",
      "--sessions",
      "5",
      "--seed",
      "27",
      "--json",
    ];
    const { stdout } = await promisify(execFile)(jiti, args, { cwd: root });
    const { faults, violations, targets } = JSON.parse(stdout);
    expect({ faults, violations }).toEqual({ faults: 30, violations: [] });
    const kinds = ["all", "harness", "model", "observer", "router", "shop", "spare", "supervisor"];
    expect(Object.keys(targets)).toEqual(expect.arrayContaining(kinds));
  },
);
