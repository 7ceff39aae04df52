import { spawnSync } from "node:child_process";
import { defineConfig } from "vitest/config";
import { BaseSequencer, type TestSpecification } from "vitest/node";
import { builtCode } from "./test/support/built-code.ts";
import { long } from "./test/support/long.ts";

const unit = "test/**/*.unit.test.ts";
const onProcesses = "props/theorems/theorem-1-processes.test.ts";
const seed = Number(process.env.PROPS_SEED ?? 1);
// Each commit also searches from a seed of its own. Without git or a repository, there is no hash.
const commit = spawnSync("git", ["rev-parse", "HEAD"], { encoding: "utf8" }).stdout ?? "";
const commitSeed = /^[0-9a-f]{7}/.test(commit) ? Number.parseInt(commit.slice(0, 7), 16) : seed + 2;
// Tests wait for events, so this timeout only ends a test that would never finish.
const testTimeout = process.env.PROPS_RUNS ? 0 : 180_000;
const simulated = {
  // The simulation makes much short-lived garbage, which a larger young generation collects less often.
  execArgv: ["--max-semi-space-size=64"],
  // The longest search takes a minute of CPU time, and may share the cores with tests of processes.
  testTimeout: 3 * testTimeout,
};

/** Runs the properties first. They are the longest files, and would leave a core idle at the end. */
class PropertiesFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const rank = ({ project }: TestSpecification) => (project.name.startsWith("props") ? 0 : 1);
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}

export default defineConfig({
  test: {
    testTimeout,
    hookTimeout: 90_000,
    expect: { poll: { timeout: 60_000, interval: 25 } },
    // This is one more than CI has cores, because a test of processes waits for a third of its time.
    maxWorkers: 3,
    // A worker runs one file after another, so that Logos is loaded and compiled by V8 only once.
    isolate: false,
    setupFiles: ["test/support/setup.ts"],
    sequence: { sequencer: PropertiesFirst },
    env: {
      // Reading extra certificates can triple the time that Node takes to start.
      NODE_EXTRA_CA_CERTS: "",
      // A developer's own collector must not be sent the tests' spans.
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
      // The long suite searches Theorem 1 from two seeds, one on each core.
      {
        extends: true,
        test: {
          ...simulated,
          name: "props, next seed",
          include: long ? ["props/theorems/theorem-1.test.ts"] : [],
          env: { PROPS_SEED: String(seed + 1) },
        },
      },
      {
        extends: true,
        test: {
          ...simulated,
          name: "props, commit's seed",
          include: ["props/theorems/theorem-1.test.ts", "props/sessions/sessions.test.ts"],
          env: { PROPS_SEED: String(commitSeed), PROPS_SHARE: long ? "0.2" : "0.1" },
        },
      },
      { extends: true, test: { name: "unit", include: [unit] } },
      {
        extends: true,
        plugins: [builtCode],
        test: { name: "processes", include: ["test/**/*.test.ts", onProcesses], exclude: [unit] },
      },
    ],
  },
});
