import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { Script } from "logos-harness";

const text = "x".repeat(100);
const times = new Map<string, number[]>();
let deleted: Promise<void> | undefined;

/** Adds a byte to `file`, so that the benchmark can count who waits, and waits until it is deleted. */
function waitOn(file: string): Promise<void> {
  appendFileSync(file, ".");
  deleted ??= (async () => {
    while (existsSync(file)) await sleep(100);
  })();
  return deleted;
}

/** The prompt is a tool, a number of rounds, and then perhaps "timed", or "wait" and a file. */
const script: Script = async ({ session, prompt, round, results, tools }) => {
  const [name = "", rounds, mode, file = ""] = prompt.split(" ");
  if (results[0]?.failed) throw new Error(results[0].text);
  if (mode === "wait" && round === 0) await waitOn(file);
  if (mode === "timed" && round === 0) times.set(session, []);
  times.get(session)?.push(Math.round(performance.now() * 1000) / 1000);
  if (round < Number(rounds)) return { calls: [{ name, args: { text } }] };
  if (mode !== "timed") return "Done.";
  return JSON.stringify({ times: times.get(session), offered: tools.length });
};

export default script;
