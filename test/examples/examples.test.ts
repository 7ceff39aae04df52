import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import { project } from "../support/project.ts";

async function example(name) {
  const app = project();
  expect((await app.logos("init", "--example", name)).code).toBe(0);
  return app;
}

test.runIf(long)(
  "the refund agent waits for a manager and its timer, pays once, and can be undone",
  async () => {
    const app = await example("refund");
    const asked = await app.logos("run", "Please refund A2", "--session", "r1");
    expect(asked.stdout).toBe("A manager has to approve that much.\n");
    expect((await app.logos("send", "r1", "approve")).stderr).toContain("waits for its timer");
    expect((await app.logos("resume", "r1")).stdout).toBe("The refund is on its way.\n");
    expect(app.read("bank.txt")).toBe("paid 900 for A2\n");
    await app.json("undo", "r1");
    expect(app.read("bank.txt")).toBe("paid 900 for A2\ncharged 900 again for A2\n");
  },
);

test("the planner answers from sub-agents that were all started together", async () => {
  const app = await example("planner");
  const { stdout } = await app.logos("run", "Rivers of Paris, Oslo and Cairo", "--session", "p");
  expect(stdout).toBe(
    "Paris is on the Seine.\nNothing was found for Oslo.\nCairo is on the Nile.\n",
  );
  const types = app.entries("p").flatMap(({ type }) => /^agent\.(.*)/.exec(type)?.[1] ?? []);
  expect(types).toEqual(["call", "call", "call", "result", "result", "result"]);
});
