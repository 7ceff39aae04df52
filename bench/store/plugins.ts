// Measures that an undo does not grow with the streams, nor a plugin's restart with the number of
// sessions. The long histories are written through the store, and the model is scripted.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Config } from "logos-harness";
import { Journal } from "../../actors/plugin/journal.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import type { Patch } from "../../store/chart/patch.ts";
import type { PluginBody } from "../../store/plugin/entries.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { afterKill } from "../logos/recovery.ts";
import { withSystem } from "../logos/system.ts";
import { assertValid, median, payload, timeMs } from "../suite/timing.ts";
import type { Comparison, StoreMeasure } from "./measure.ts";
import { writeTurns } from "./stored-sessions.ts";

const large = Number(process.env.BENCH_SIZE ?? 100_000);
const small = 100;
const undos = 21;
const writtenAtOnce = 1000;

/** `note` changes a row of its own each time, so that each call can be undone by itself. */
function configIn(folder: string, scope?: "session"): Config {
  const plugin = join(folder, "plugin.mjs");
  mkdirSync(folder, { recursive: true });
  writeFileSync(
    plugin,
    `export default { scope: ${JSON.stringify(scope)}, state: { calls: 0, rows: {} }, tools: {
      note: { effect: "state", run: (_, ctx) => void (ctx.state.rows[ctx.key] = 1) },
      peek: { effect: "read", run: (_, ctx) => ctx.state.calls },
    } };`,
  );
  return { durability: "process", plugins: { plugin } };
}

async function write(
  folder: string,
  work: (journal: Journal, transcript: SqliteTranscript) => Promise<void>,
): Promise<void> {
  const transcript = new SqliteTranscript(join(folder, "home"), "process");
  const journal = await Journal.open(transcript, "plugin");
  await work(journal, transcript);
  await journal.close();
  await transcript.close();
}

/** Appends `count` entries, which are another session's calls to a key that `note` never writes. */
async function writeCalls(journal: Journal, count: number): Promise<void> {
  const caller = uniqueId();
  if (!journal.state.states.has(""))
    await journal.record({ type: "step", scope: "", patch: [["=", [], { calls: 0, rows: {} }]] });
  for (let from = 0; from < count; from += writtenAtOnce) {
    const calls = Array.from({ length: Math.min(writtenAtOnce, count - from) }, (_, n) => from + n);
    const about = { type: "finished", tool: "count", effect: "state", session: "other" } as const;
    await journal.recordAll([
      ...calls.map(
        (n): PluginBody => ({
          ...about,
          call: `${caller}:${n + 1}`,
          patch: [["=", ["calls"], n + 1]],
          inverse: [["=", ["calls"], n]],
        }),
      ),
      { type: "released", caller, upTo: from + calls.length },
    ]);
  }
}

type Place = "session" | "before" | "after";

/** Returns the median time of an undo of one call, with `count` more entries in one place. */
async function undoMs(folder: string, place: Place, count: number): Promise<number> {
  const config = configIn(folder);
  await write(folder, async (journal, transcript) => {
    await writeCalls(journal, place === "before" ? count : 0);
    if (place === "session")
      await writeTurns(transcript, "s", { entries: count, roomBytes: 600_000 });
  });
  const positions = await withSystem(folder, config, async (logos) => {
    const before: number[] = [];
    await logos.session("s").prompt("note 0");
    for (let n = 0; n < undos; n += 1) {
      before.push((await logos.session("s").snapshot()).seq);
      await logos.session("s").prompt("note 1");
    }
    return before;
  });
  if (place === "after") await write(folder, (journal) => writeCalls(journal, count));
  return withSystem(folder, config, async (logos) => {
    const times: number[] = [];
    for (const to of positions.reverse()) {
      const undo = async (): Promise<void> => {
        const { undone } = await logos.session("s").undo({ to });
        assertValid(undone.length === 1, "the undo did not take back one call");
      };
      times.push(await timeMs(undo));
    }
    return median(times);
  });
}

async function undoOfOneCall(folder: string): Promise<Comparison[]> {
  const comparisons: Comparison[] = [];
  const places: Record<Place, string> = {
    session: "in the session",
    before: "in the plugin, before the call",
    after: "in the plugin, after the call and to other keys",
  };
  for (const [place, where] of Object.entries(places) as [Place, string][]) {
    comparisons.push({
      what: `An undo of one call, with ${large} entries ${where}`,
      unit: "ms",
      small: await undoMs(join(folder, `${place}-small`), place, small),
      large: await undoMs(join(folder, `${place}-large`), place, large),
      target: 1.5,
    });
  }
  return comparisons;
}

/** Each session has a state of 1 kB, and a watermark. */
async function restartMs(folder: string, count: number): Promise<number> {
  const config = configIn(folder, "session");
  const rows = Object.fromEntries(Array.from({ length: 10 }, (_, n) => [`row${n}`, payload]));
  await write(folder, async (journal) => {
    for (let n = 0; n < count; n += 1) {
      const [caller, session] = [uniqueId(), `session-${n}`];
      const about = { call: `${caller}:1`, tool: "note", effect: "state", session } as const;
      const patch: Patch[] = [["=", [], { calls: 1, rows }]];
      await journal.record({ type: "finished", ...about, scope: session, patch });
      journal.release(caller, 1);
    }
  });
  return withSystem(folder, config, (logos) =>
    afterKill(folder, "plugin", async () => {
      const calls = await logos.call("peek", {}, { session: "session-0" });
      assertValid(calls === 1, "the session's state was not found");
    }),
  );
}

async function restart(folder: string): Promise<Comparison[]> {
  const count = large / 10;
  return [
    {
      what: `From a plugin's kill to its next answer, with ${count} sessions' states`,
      unit: "ms",
      small: await restartMs(join(folder, "few"), 10),
      large: await restartMs(join(folder, "many"), count),
      target: 2,
    },
  ];
}

export const measures: StoreMeasure[] = [
  { name: "undo of one call", run: undoOfOneCall },
  { name: "plugin restart", run: restart },
];
