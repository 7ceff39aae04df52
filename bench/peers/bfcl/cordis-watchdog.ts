// Starts the Cordis process again whenever it dies, and plays its user.
import { type ChildProcess, fork } from "node:child_process";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { BenchSetup } from "../../bfcl/back-end.ts";
import { readLines } from "../../bfcl/data.ts";
import type { Contender, Evidence } from "../../bfcl/score.ts";
import { jiti } from "../../suite/jiti.ts";
import { assertValid } from "../../suite/timing.ts";
import type { Answer, Prompt } from "./cordis-app.ts";

const program = fileURLToPath(new URL("cordis-app.ts", import.meta.url));

/** Resolves to the process's next message, or to undefined if it dies first. */
function nextFrom<T>(app: ChildProcess): Promise<T | undefined> {
  return new Promise((resolve) => {
    app.removeAllListeners("exit").once("exit", () => resolve(undefined));
    app.once("message", (message) => resolve(message as T));
  });
}

async function start(setup: BenchSetup): Promise<ChildProcess> {
  const app = fork(jiti, [program, JSON.stringify(setup)], { stdio: ["ignore", 2, 2, "ipc"] });
  assertValid(await nextFrom(app), "the Cordis process did not start");
  return app;
}

/** Plays one task at a time, so that a kill ends no other task's session. */
export const play: Contender = async (tasks, setup, folder) => {
  let app = await start(setup);
  const ask = (prompt: Prompt): Promise<Answer | undefined> => {
    app.send(prompt);
    return nextFrom(app);
  };
  try {
    const evidence: Evidence[] = [];
    for (const { id: session, turns } of tasks) {
      const journal = join(folder, `${session}.jsonl`);
      let answer: Answer | undefined;
      for (const turn of turns.keys()) {
        answer = await ask({ session, turn, journal });
        if (answer) continue;
        // The user asks the new process once more, and goes on with the rest.
        app = await start(setup);
        answer = await ask({ session, turn, journal });
      }
      assertValid(answer, "the Cordis process died twice in one turn");
      evidence.push({ ...answer, entries: readLines(journal) });
    }
    return evidence;
  } finally {
    app.kill();
  }
};
