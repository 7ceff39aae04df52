import { defineConfig } from "vitest/config";
import { builtCode } from "../support/built-code.ts";

export default defineConfig({
  plugins: [builtCode],
  test: {
    include: ["test/live/*.live.ts"],
    // A model on a CPU uses every core, and may need minutes to read one long prompt.
    fileParallelism: false,
    testTimeout: 30 * 60_000,
    hookTimeout: 5 * 60_000,
    expect: { poll: { timeout: 10 * 60_000, interval: 50 } },
    reporters: "verbose",
    disableConsoleIntercept: true,
  },
});
