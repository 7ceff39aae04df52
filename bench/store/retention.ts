// Disk and memory under `retention`, in the second half of many short sessions beside the first.
// Every session is really run: one turn, with one call to a plugin that keeps state for it. They
// run one after another, and at most 40 a second, since the number that are kept follows from the
// rate. The model is scripted. RETENTION_SESSIONS sets how many there are.
import { readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { residentMb } from "../../supervision/os/process-stats.ts";
import { pidsIn, withSystem } from "../logos/system.ts";
import type { Comparison, StoreMeasure } from "./measure.ts";

const sessions = Number(process.env.RETENTION_SESSIONS ?? 10_000);
const sessionEveryMs = 25;
const sampleEveryMs = 500;
const keptMs = 5000;

const pluginText = `export default { scope: "session", state: { text: "" }, tools: {
  note: { effect: "state", run: ({ text }, ctx) => void (ctx.state.text = text) } } };`;

type Peak = { diskMb: number; memoryMb: number };

function diskMbOf(home: string): number {
  const files = readdirSync(home, { recursive: true, encoding: "utf8" });
  const sizes = files.map(
    (file) => statSync(join(home, file), { throwIfNoEntry: false })?.size ?? 0,
  );
  return sizes.reduce((sum, size) => sum + size, 0) / 2 ** 20;
}

/** Leaves out the spares, which come and go. */
function memoryMbOf(folder: string): number {
  const lasting = [...pidsIn(folder)].filter(([id]) => id !== "spare");
  return lasting.reduce((sum, [, pid]) => sum + (residentMb(pid) ?? 0), 0);
}

async function run(folder: string): Promise<Comparison[]> {
  const plugin = join(folder, "notes.mjs");
  writeFileSync(plugin, pluginText);
  const retention = { sessionsMs: keptMs, eventsMs: keptMs };
  const config = { plugins: { plugin }, retention };
  const halves: [Peak, Peak] = [
    { diskMb: 0, memoryMb: 0 },
    { diskMb: 0, memoryMb: 0 },
  ];
  await withSystem(folder, config, async (logos) => {
    let peak = halves[0];
    const sampler = setInterval(() => {
      peak.diskMb = Math.max(peak.diskMb, diskMbOf(join(folder, "home")));
      peak.memoryMb = Math.max(peak.memoryMb, memoryMbOf(folder));
    }, sampleEveryMs);
    try {
      for (let begun = 0; begun < sessions; begun += 1) {
        if (begun >= sessions / 2) peak = halves[1];
        await Promise.all([logos.session().prompt("note 1"), sleep(sessionEveryMs)]);
      }
    } finally {
      clearInterval(sampler);
    }
  });
  const [first, second] = halves;
  const what = `in the second half of ${sessions} short sessions with retention, beside the first`;
  const common = { unit: "MB", target: 1.1 };
  return [
    { what: `Peak disk ${what}`, small: first.diskMb, large: second.diskMb, ...common },
    { what: `Peak memory ${what}`, small: first.memoryMb, large: second.memoryMb, ...common },
  ];
}

export const measures: StoreMeasure[] = [{ name: "retention", run }];
