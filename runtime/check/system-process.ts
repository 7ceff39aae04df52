// Runs the property of `logos check` in a process of its own, which is `entry/system-check.ts`. The
// user's code then sees only the check's variables, and the command can end it if it never yields.

import { fork } from "node:child_process";
import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type Failure, LogosError, toError } from "../../protocol/errors.ts";
import { describeExit } from "../../supervision/children/restart-policy.ts";
import { clearGroup, stopGraceMs } from "../../supervision/os/process-group.ts";
import { programFile } from "../programs.ts";
import type { CommandOptions } from "../simulation/property/check-agent.ts";
import type { AgentCheckOptions, AgentCheckReport } from "../simulation/types.ts";
import { environmentIn } from "./scratch-folder.ts";

export type SystemCheckArgs = [AgentCheckOptions, CommandOptions];

/** The process sends an empty message each second, to show that its event loop is running. */
export type SystemCheckMessage = { report?: AgentCheckReport; error?: Failure };

const silenceMs = 30_000;

export async function checkSystemApart(
  args: SystemCheckArgs,
  signal: AbortSignal | undefined,
): Promise<AgentCheckReport> {
  signal?.throwIfAborted();
  const scratch = realpathSync(mkdtempSync(join(tmpdir(), "logos-check-")));
  const child = fork(programFile("system-check"), [JSON.stringify(args)], {
    env: { ...environmentIn(scratch, scratch), ...args[1].checkEnv },
    execArgv: [],
    detached: true,
    // What the user's code prints must not end up in the report, which may be JSON.
    stdio: ["ignore", 2, 2, "ipc"],
  });
  let limit: NodeJS.Timeout | undefined;
  let stop = (): void => {};
  try {
    return await new Promise((resolve, reject) => {
      const fail = (why: string): void =>
        reject(new LogosError("tool_failed", `The simulated system ${why}.`));
      const hung = `has hung for ${silenceMs / 1000} s. A chart or a tool may have a loop that never ends`;
      limit = setTimeout(fail, silenceMs, hung);
      // A process that is asked to stop first undoes what its case has done.
      stop = () => {
        child.send("stop", () => {});
        clearTimeout(limit);
        limit = setTimeout(reject, stopGraceMs, signal?.reason);
      };
      signal?.addEventListener("abort", stop);
      child.on("error", reject);
      child.on("close", (code, signal) => fail(describeExit({ code, signal })));
      child.on("message", ({ report, error }: SystemCheckMessage) => {
        if (report) resolve(report);
        else if (error) reject(toError(error));
        else if (!signal?.aborted) limit?.refresh();
      });
    });
  } finally {
    clearTimeout(limit);
    signal?.removeEventListener("abort", stop);
    if (child.pid) await clearGroup(child.pid, 0);
    rmSync(scratch, { recursive: true, force: true });
  }
}
