// The contenders that run in one process. It is started again whenever it dies, and its user sends
// the interrupted turn again.
import { type ChildProcess, fork } from "node:child_process";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { BenchSetup } from "../../bfcl/back-end.ts";
import { readLines } from "../../bfcl/data.ts";
import type { Contender, Evidence } from "../../bfcl/score.ts";
import { jiti } from "../../suite/jiti.ts";
import { assertValid } from "../../suite/timing.ts";

export type Prompt = { session: string; turn: number; journal: string };
export type Answer = Omit<Evidence, "entries">;

/** Resolves to the process's next message, or to undefined if it dies first. */
function nextFrom<T>(app: ChildProcess): Promise<T | undefined> {
  return new Promise((resolve) => {
    app.removeAllListeners("exit").once("exit", () => resolve(undefined));
    app.once("message", (message) => resolve(message as T));
  });
}

async function start(file: string, setup: BenchSetup): Promise<ChildProcess> {
  const program = fileURLToPath(new URL(file, import.meta.url));
  const app = fork(jiti, [program, JSON.stringify(setup)], { stdio: ["ignore", 2, 2, "ipc"] });
  assertValid(await nextFrom(app), `${file} did not start`);
  return app;
}

/** Plays one task at a time, so that a kill ends no other task's session. */
export const watched =
  (file: string): Contender =>
  async (tasks, setup, folder) => {
    let app = await start(file, setup);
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
          app = await start(file, setup);
          answer = await ask({ session, turn, journal });
        }
        assertValid(answer, `${file} died twice in one turn`);
        evidence.push({ ...answer, entries: readLines(journal) });
      }
      return evidence;
    } finally {
      app.kill();
    }
  };
