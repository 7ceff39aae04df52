import { expect, test } from "vitest";
import { expectToPass, runKit } from "../support/conformance.ts";
import { long } from "../support/long.ts";
import { fixture, project, root } from "../support/project.ts";

const all = long ? (await runKit(root, "list", "--client")).match(/auth\/\S+/g) : [];
const scenarios = long ? all : ["auth/scope-step-up"];

test.runIf(long)("the kit lists its scenarios of authorization", () => {
  expect(scenarios).toHaveLength(22);
});

test.for(scenarios)("as a client, it passes %s", async (scenario) => {
  const app = project(undefined, {
    "client.mjs": `import ${JSON.stringify(fixture("mcp-conformance-auth.mjs"))};`,
  });
  const client = ["--command", "node client.mjs", "--timeout", "150000"];
  await expectToPass(app, "client", ...client, "--scenario", scenario);
});
