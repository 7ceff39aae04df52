// Kills workers while they hold hundreds of sessions, among which one chart crashes and one spins.
// Every other session must finish with each of its effects made once, and only those two are held.
import { execFile } from "node:child_process";
import { createHash, randomInt } from "node:crypto";
import { cpSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { Command } from "commander";
import { start } from "logos-harness";
import { openTranscript } from "../../runtime/client/storage.ts";
import { verifyAll } from "../../store/admin/verify.ts";

const { kills, sessions, seed } = new Command("soak:workers")
  .option("--kills <n>", "how many workers to kill", Number, 30)
  .option("--sessions <n>", "how many run at once", Number, 600)
  .option("--seed <n>", "default: a new one", Number, randomInt(1_000_000))
  .parse()
  .opts<{ kills: number; sessions: number; seed: number }>();

const paymentsPerTurn = 3;
const longestGapMs = 6000;

const folder = mkdtempSync(join(tmpdir(), "logos-soak-"));
cpSync(fileURLToPath(new URL("project", import.meta.url)), folder, { recursive: true });
console.error(`Seed ${seed}. The project is in ${folder}.`);

let drawn = 0;
const below = (limit: number): number =>
  createHash("sha256").update(`${seed} ${drawn++}`).digest().readUInt32BE() % limit;

const logos = await start(join(folder, "logos.json"));
const begun = performance.now();
const violations: string[] = [];
const finished: string[] = [];
const killedWith: number[] = [];
let isOver = false;
let started = 0;

/** Starts one session after another, until the faults are over. */
async function keepBusy(): Promise<void> {
  while (!isOver) {
    const id = `s${++started}`;
    await logos
      .session(id)
      .prompt(String(paymentsPerTurn))
      .then(
        () => finished.push(id),
        (error) => violations.push(`Session ${id} did not finish: ${error.message}`),
      );
  }
}

async function misbehave(how: "crash" | "spin"): Promise<void> {
  await sleep(longestGapMs + below(longestGapMs));
  const error = await logos
    .session(how)
    .prompt(how)
    .catch((thrown) => thrown);
  if (error?.code !== "session_held")
    violations.push(`The session that would ${how} was not put on hold: ${error?.message}`);
}

async function processes(): Promise<{ kind: string; pid: number | null }[]> {
  const cli = fileURLToPath(new URL("../../dist/programs/logos.cjs", import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, [cli, "ps", "--json"], {
    cwd: folder,
  });
  return JSON.parse(stdout);
}

/** Kills the worker that has the most sessions, again and again. */
async function killWorkers(): Promise<void> {
  while (killedWith.length < kills) {
    await sleep(below(longestGapMs));
    const counts = new Map<number, number>();
    for (const { kind, pid } of await processes())
      if (kind === "harness" && pid) counts.set(pid, (counts.get(pid) ?? 0) + 1);
    const [[pid, count] = []] = [...counts].sort(([, a], [, b]) => b - a);
    if (!pid || !count) continue;
    try {
      process.kill(pid, "SIGKILL");
      killedWith.push(count);
    } catch {
      // A chart has crashed that worker meanwhile.
    }
  }
}

const load = Array.from({ length: sessions }, keepBusy);
await Promise.all([killWorkers(), misbehave("crash"), misbehave("spin")]);
isOver = true;
await Promise.all(load);
await logos.close();

const payments = new Map<string, number>();
for (const line of readFileSync(join(folder, "ledger"), "utf8").trimEnd().split("\n"))
  payments.set(line, (payments.get(line) ?? 0) + 1);
for (const id of finished) {
  for (let nth = 0; nth < paymentsPerTurn; nth += 1) {
    const times = payments.get(`${id} ${nth}`) ?? 0;
    if (times !== 1) violations.push(`Payment ${nth} of ${id} was made ${times} times.`);
  }
}
const transcript = openTranscript({ home: join(folder, ".logos"), cluster: undefined });
for (const verdict of await verifyAll(transcript).finally(() => transcript.close()))
  if (!verdict.ok) violations.push(JSON.stringify(verdict));

console.table({
  seed,
  seconds: Math.round((performance.now() - begun) / 1000),
  kills: killedWith.length,
  "median sessions in a killed worker": killedWith.toSorted((a, b) => a - b)[kills >> 1],
  "most sessions in a killed worker": Math.max(...killedWith),
  sessions: started,
  payments: payments.size,
});
console.log(
  violations.slice(0, 20).join("\n") ||
    "No session was lost, no effect was repeated, and only the two bad charts were put on hold.",
);
if (violations.length === 0) rmSync(folder, { recursive: true });
else process.exitCode = 1;
