// Measures how long a running turn pauses while `logos backup` copies a home of 1 GB. The model is
// scripted, and the stored sessions are written through the store.
import { execFile } from "node:child_process";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { promisify } from "node:util";
import { createSession } from "../../store/session/tree.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { cli, roundTimes, withSystem } from "../logos/system.ts";
import { assertValid, diskMb, median, timeMs } from "../suite/timing.ts";
import type { StoreMeasure } from "./measure.ts";

const backupMb = Number(process.env.BENCH_MB ?? 1000);
const sessionKb = 200;
const roundsPerTurn = 200;

async function fill(home: string): Promise<void> {
  const transcript = new SqliteTranscript(home, "synced");
  const write = (n: number): Promise<void> => {
    const name = randomBytes(sessionKb * 500).toString("hex");
    return createSession(transcript, `s${n}`, [
      { type: "held", reason: "stored" },
      { type: "emitted", event: { type: name } },
    ]);
  };
  for (let n = 0; n < (backupMb * 1000) / sessionKb; n += 50)
    await Promise.all(Array.from({ length: 50 }, (_, i) => write(n + i)));
  await transcript.close();
}

export const measures: StoreMeasure[] = [
  {
    name: "backup",
    async run(folder) {
      const [home, copy] = [join(folder, "home"), join(folder, "backup")];
      await fill(home);
      await promisify(execFile)("sync");
      return withSystem(folder, {}, async (logos) => {
        const roundsDuring = async (work: Promise<unknown>): Promise<number[]> => {
          let isGoing = true;
          const ended = work.finally(() => {
            isGoing = false;
          });
          const times: number[] = [];
          while (isGoing) times.push(...(await roundTimes(logos, roundsPerTurn)));
          await ended;
          return times;
        };
        await roundTimes(logos, 1000);
        const args = [cli, "backup", copy, "--home", home];
        let during: number[] = [];
        const backupMs = await timeMs(async () => {
          during = await roundsDuring(promisify(execFile)(process.execPath, args));
        });
        const calm = await roundsDuring(new Promise((resolve) => setTimeout(resolve, backupMs)));
        assertValid(diskMb(copy) >= backupMb, "the backup is smaller than the home");
        const round = { unit: "ms", small: median(calm), target: 10 };
        return [
          {
            ...round,
            what: `Longest round during a backup of ${backupMb} MB, beside the usual round`,
            large: Math.max(...during),
          },
          { ...round, what: "The same for as long with no backup", large: Math.max(...calm) },
        ];
      });
    },
  },
];
