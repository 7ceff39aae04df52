// Measures that a session's costs do not grow with its length, nor a start's with the number of
// sessions. The homes are written through the store, and the model is scripted.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { createSession } from "../../store/session/tree.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { afterKill } from "../logos/recovery.ts";
import { pidsIn, startIn, withSystem } from "../logos/system.ts";
import { callMs, median } from "../suite/timing.ts";
import type { Comparison, StoreMeasure } from "./measure.ts";
import { writeShortSession, writeTurns } from "./stored-sessions.ts";

const large = Number(process.env.BENCH_SIZE ?? 100_000);
const small = 100;
const dayMs = 86_400_000;
/** About what a window of 200,000 tokens holds. */
const windowBytes = 600_000;
const writtenAtOnce = 500;

async function write(
  folder: string,
  work: (transcript: SqliteTranscript) => Promise<void>,
): Promise<void> {
  const transcript = new SqliteTranscript(join(folder, "home"), "process");
  await work(transcript).finally(() => transcript.close());
}

async function longSessions(folder: string): Promise<Comparison[]> {
  await write(folder, async (transcript) => {
    await writeTurns(transcript, "short", { entries: small });
    await writeTurns(transcript, "compacted", { entries: large, roomBytes: windowBytes });
    await writeTurns(transcript, "whole", { entries: large });
  });
  return withSystem(folder, { durability: "process" }, async (logos) => {
    // Each call has a new handle, so that nothing is kept from the one before.
    const snapshot = (id: string): Promise<number> =>
      callMs(() => logos.session(id).snapshot(), 200);
    const coldSwitch = (id: string): Promise<number> =>
      afterKill(folder, `session:${id}`, () => logos.session(id).prompt("note 0"));
    const comparisons: Comparison[] = [];
    for (const [name, measure] of Object.entries({
      "`snapshot()`": snapshot,
      "Cold switch": coldSwitch,
    })) {
      const common = { unit: "ms", small: await measure("short"), target: 1.5 };
      const what = `${name} at ${large} entries`;
      comparisons.push(
        {
          ...common,
          what: `${what}, in a window of 200,000 tokens`,
          large: await measure("compacted"),
        },
        { ...common, what: `${what}, never compacted`, large: await measure("whole") },
      );
    }
    return comparisons;
  });
}

const cpuMsOf = (pid: number): number =>
  Number.parseInt(readFileSync(`/proc/${pid}/schedstat`, "utf8"), 10) / 1e6;

/** Every stored session has a timer within the next month. */
async function startAndList(folder: string, count: number): Promise<Record<string, number>> {
  await write(folder, async (transcript) => {
    for (let from = 0; from < count; from += writtenAtOnce) {
      const ids = Array.from({ length: Math.min(writtenAtOnce, count - from) }, (_, n) => from + n);
      const one = (n: number): Promise<void> =>
        writeShortSession(transcript, `s${n}`, {
          text: `Where is order ${n}?`,
          wakesAt: Date.now() + dayMs * (1 + (n % 30)),
        });
      await Promise.all(ids.map(one));
    }
  });
  const runs: Record<string, number>[] = [];
  for (let run = 0; run < 5; run += 1) {
    // The supervisor finds this queued prompt in the same read of the index as the timers.
    const id = `z${run}`;
    await write(folder, (transcript) =>
      createSession(transcript, id, [
        { type: "prompt.queued", request: "writer:1", text: "note 0" },
      ]),
    );
    const begun = performance.now();
    const logos = await startIn(folder, { durability: "process" });
    for await (const { type } of logos.session(id).events()) if (type === "end") break;
    const upMs = performance.now() - begun;
    await sleep(1000);
    const cpuMs = cpuMsOf(pidsIn(folder).get("supervisor") ?? 0);
    const { next: cursor } = await logos.sessions();
    const pageMs = await callMs(() => logos.sessions({ cursor }), 50);
    await logos.close();
    runs.push({ upMs, cpuMs, pageMs });
  }
  const names = Object.keys(runs[0] ?? {});
  return Object.fromEntries(names.map((name) => [name, median(runs.map((run) => run[name] ?? 0))]));
}

async function manySessions(folder: string): Promise<Comparison[]> {
  const few = await startAndList(join(folder, "few"), small);
  const many = await startAndList(join(folder, "many"), large);
  return Object.entries({
    upMs: "`up` until its timers are set and its interrupted turn has ended",
    cpuMs: "The supervisor's CPU time until a second after that",
    pageMs: "Listing a page of 50",
  }).map(([key, what]) => ({
    what: `${what}, with ${large} sessions`,
    unit: "ms",
    small: few[key] ?? 0,
    large: many[key] ?? 0,
    target: 2,
  }));
}

export const measures: StoreMeasure[] = [
  { name: "long sessions", run: longSessions },
  { name: "many sessions", run: manySessions },
];
