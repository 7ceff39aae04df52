import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    // Tests start real processes and wait for events. These only end one that would never finish.
    testTimeout: 90_000,
    hookTimeout: 90_000,
    expect: { poll: { timeout: 60_000, interval: 10 } },
    maxWorkers: 2,
    // No test uses TLS, and reading extra certificates can triple the time that Node takes to start.
    env: { NODE_EXTRA_CA_CERTS: "" },
  },
});
