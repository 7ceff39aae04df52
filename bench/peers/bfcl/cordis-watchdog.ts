// Starts the Cordis process again whenever it dies, and plays its user.
import { type ChildProcess, fork } from "node:child_process";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Rig } from "../../bfcl/back-end.ts";
import { readLines } from "../../bfcl/data.ts";
import type { Contender, Evidence } from "../../bfcl/score.ts";
import { jiti } from "../../suite/jiti.ts";
import { demand } from "../../suite/timing.ts";
import type { Answer, Prompt } from "./cordis-app.ts";

const program = fileURLToPath(new URL("cordis-app.ts", import.meta.url));

/** Undefined if it dies first. */
function nextFrom<T>(app: ChildProcess): Promise<T | undefined> {
  return new Promise((resolve) => {
    app.removeAllListeners("exit").once("exit", () => resolve(undefined));
    app.once("message", (message) => resolve(message as T));
  });
}

async function start(rig: Rig): Promise<ChildProcess> {
  const app = fork(jiti, [program, JSON.stringify(rig)], { stdio: ["ignore", 2, 2, "ipc"] });
  demand(await nextFrom(app), "the Cordis process did not start");
  return app;
}

/** One task at a time, so that a kill ends no other task's session. */
export const play: Contender = async (tasks, rig, folder) => {
  let app = await start(rig);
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
        app = await start(rig);
        answer = await ask({ session, turn, journal });
      }
      demand(answer, "the Cordis process died twice in one turn");
      evidence.push({ ...answer, entries: readLines(journal) });
    }
    return evidence;
  } finally {
    app.kill();
  }
};
