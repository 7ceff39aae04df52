import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { expect, test } from "vitest";
import { fixture, root } from "../support/project.ts";

test("wrong arguments, state, steps and events do not compile, and right ones do", () => {
  const flags = "--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node";
  const tsc = join(root, "node_modules/.bin/tsc");
  const { status, stdout } = spawnSync(
    tsc,
    [
      ...flags.split(" "),
      fixture("typed.ts"),
      fixture("typed-agent.ts"),
      fixture("strict-agent.ts"),
    ],
    {
      cwd: root,
      encoding: "utf8",
    },
  );
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
});
