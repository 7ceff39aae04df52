import { spawnSync } from "node:child_process";
import { defineConfig } from "vitest/config";
import { builtCode } from "./test/support/built-code.ts";

const unit = "test/**/*.unit.test.ts";
const onProcesses = "props/theorems/theorem-1-processes.test.ts";
const seed = Number(process.env.PROPS_SEED ?? 1);
// Each commit also searches where no other has. With no git, or no repository, there is no hash.
const commit = spawnSync("git", ["rev-parse", "HEAD"], { encoding: "utf8" }).stdout ?? "";
const commitSeed = /^[0-9a-f]{7}/.test(commit) ? Number.parseInt(commit.slice(0, 7), 16) : seed + 2;
// Tests wait for events. This only ends one that would never finish.
const testTimeout = process.env.PROPS_RUNS ? 0 : 180_000;
// The simulation leaves nothing behind, and is three times as fast once V8 has compiled it.
const simulated = { isolate: false, execArgv: ["--max-semi-space-size=64"] };

export default defineConfig({
  test: {
    testTimeout,
    hookTimeout: 90_000,
    expect: { poll: { timeout: 60_000, interval: 10 } },
    // One more than CI has cores, since a test of processes waits for a third of its time.
    maxWorkers: 3,
    env: {
      // Reading extra certificates can triple the time that Node takes to start.
      NODE_EXTRA_CA_CERTS: "",
      // A developer's own collector is not to be sent the tests' spans.
      OTEL_EXPORTER_OTLP_ENDPOINT: "",
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: "",
    },
    projects: [
      {
        extends: true,
        test: {
          ...simulated,
          name: "props",
          include: ["props/**/*.test.ts"],
          exclude: [onProcesses],
        },
      },
      // Theorem 1 is searched from two seeds, one on each core.
      {
        extends: true,
        test: {
          ...simulated,
          name: "props, next seed",
          include: ["props/theorems/theorem-1.test.ts"],
          env: { PROPS_SEED: String(seed + 1) },
        },
      },
      {
        extends: true,
        test: {
          ...simulated,
          name: "props, commit's seed",
          include: ["props/theorems/theorem-1.test.ts", "props/sessions/sessions.test.ts"],
          env: { PROPS_SEED: String(commitSeed), PROPS_SHARE: "0.2" },
        },
      },
      { extends: true, test: { name: "unit", include: [unit], isolate: false } },
      {
        extends: true,
        plugins: [builtCode],
        test: { name: "processes", include: ["test/**/*.test.ts", onProcesses], exclude: [unit] },
      },
    ],
  },
});
