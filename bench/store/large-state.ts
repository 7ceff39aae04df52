// Measures that a call's cost follows what it changes, and not the size of the plugin's state. The
// calls run one at a time through the plugin's executor and journal, on SQLite. The bus and the
// disk's sync are left out, since each adds the same time to both cases.
import { join } from "node:path";
import { KeyLocks } from "../../actors/plugin/calls/key-locks.ts";
import { ToolExecutor } from "../../actors/plugin/calls/tool-executor.ts";
import { compilePlugin } from "../../actors/plugin/compile.ts";
import type { PluginRuntime } from "../../actors/plugin/context.ts";
import { Journal } from "../../actors/plugin/journal.ts";
import { AnchorRollback } from "../../actors/plugin/undo/anchors.ts";
import { CancelToken } from "../../protocol/async/cancel-token.ts";
import type { Request } from "../../protocol/bus/bus.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { assertValid, timeMs } from "../suite/timing.ts";
import type { Comparison, StoreMeasure } from "./measure.ts";

type Row = { id: number; count: number; note: string };
type State = { rows: Record<string, Row>; list: Row[] };
/** `run` makes the `n`th call, on a state of `size` rows. */
type Case = {
  what: string;
  holder: keyof State;
  effect?: "read";
  run(state: State, n: number, size: number): unknown;
};

const large = Number(process.env.BENCH_SIZE ?? 100_000);
const small = 1000;
const reads = 5000;

/** A row is about 120 bytes as JSON. */
const rowOf = (id: number): Row => ({ id, count: 0, note: "x".repeat(88) });
const anyRow = (n: number, size: number): number => (n * 7919) % size;

const cases: Case[] = [
  {
    what: "Updating one row of an object",
    holder: "rows",
    run: ({ rows }, n, size) => ++(rows[`r${anyRow(n, size)}`] as Row).count,
  },
  {
    what: "Updating one row of a list",
    holder: "list",
    run: ({ list }, n, size) => ++(list[anyRow(n, size)] as Row).count,
  },
  {
    what: "A shift and a push",
    holder: "list",
    run: ({ list }, n, size) => list.shift() && list.push(rowOf(size + n)),
  },
  {
    what: "Deleting a key and adding one",
    holder: "rows",
    run({ rows }, n, size) {
      delete rows[`r${n}`];
      rows[`r${size + n}`] = rowOf(size + n);
    },
  },
  {
    what: "Reading one row after each update",
    holder: "rows",
    effect: "read",
    run: ({ rows }, n, size) => rows[`r${anyRow(n, size)}`],
  },
];

/**
 * Returns the mean cost of a call. Calls that change the state are measured from the end of one
 * snapshot to the end of a later one, so that each bears its share of the snapshots.
 */
async function costOf(folder: string, { holder, effect, run }: Case, size: number) {
  const transcript = new SqliteTranscript(folder, "process");
  const written = countWrites(transcript);
  const journal = await Journal.open(transcript, "plugin");
  const rows = Array.from({ length: size }, (_, id) => rowOf(id));
  const value =
    holder === "list" ? rows : Object.fromEntries(rows.map((row) => [`r${row.id}`, row]));
  await journal.record({ type: "step", scope: "", patch: [["=", [], { [holder]: value }]] });

  let n = 0;
  const toolOf = (each: Pick<Case, "effect" | "run">) => ({
    effect: each.effect ?? "state",
    run: (_: unknown, ctx: { state: State }) => each.run(ctx.state, n, size),
  });
  const tools = { measured: toolOf({ effect, run }), update: toolOf(cases[0] as Case) };
  const plugin = await compilePlugin({ state: {}, tools });
  const caller = { catalog: {} } as PluginRuntime["caller"];
  const runtime = { plugin, journal, transcript, caller, locks: new KeyLocks() };
  const executor = new ToolExecutor(runtime, new AnchorRollback(runtime));
  const callerId = uniqueId();
  const call = async (name: keyof typeof tools): Promise<void> => {
    const [tool, id] = [plugin.tools.get(name), `${callerId}:${n + 1}`];
    const request = { id, name, args: {}, session: "s" } as Request;
    const incoming = { request, cancelToken: new CancelToken(), onProgress() {} };
    assertValid(!!tool && "result" in (await executor.run(tool, incoming)), "a call failed");
    n += 1;
    journal.release(callerId, n);
  };

  await call(effect ? "update" : "measured");
  while (written.snapshots === 0) await call(effect ? "update" : "measured");
  const [start, first] = [{ ...written }, n];
  let ms = 0;
  if (effect) {
    for (let i = 0; i < reads; i += 1) {
      await call("update");
      ms += await timeMs(() => call("measured"));
    }
  } else {
    ms = await timeMs(async () => {
      for (let last = start.snapshots; ; last = written.snapshots) {
        await call("measured");
        if (written.snapshots > last && n - first >= large / 10) return;
      }
    });
  }
  const calls = effect ? reads : n - first;
  const cost = { micros: (ms * 1000) / calls, bytes: (written.bytes - start.bytes) / calls };
  await journal.close();
  await transcript.close();
  return cost;
}

/** Counts the JSON that the store is given, in entries and attachments. */
function countWrites(transcript: SqliteTranscript): { bytes: number; snapshots: number } {
  const written = { bytes: 0, snapshots: 0 };
  const claim = transcript.claim.bind(transcript);
  transcript.claim = async (...args) => {
    const writer = await claim(...args);
    const append = writer.append.bind(writer);
    writer.append = (bodies, options) => {
      written.bytes += JSON.stringify([bodies, options?.attach]).length;
      if (options?.attach?.some(([key]) => key === "snapshot")) written.snapshots += 1;
      return append(bodies, options);
    };
    return writer;
  };
  return written;
}

async function compare(folder: string, each: Case): Promise<Comparison[]> {
  const few = await costOf(join(folder, "small"), each, small);
  const many = await costOf(join(folder, "large"), each, large);
  const what = `${each.what}, in ${large} rows`;
  const time = { what, unit: "µs", small: few.micros, large: many.micros, target: 5 };
  const bytes = { what, unit: "bytes", small: few.bytes, large: many.bytes, target: 2 };
  return each.effect ? [time] : [time, bytes];
}

export const measures: StoreMeasure[] = cases.map((each) => ({
  name: `large state: ${each.what}`,
  run: (folder) => compare(folder, each),
}));
