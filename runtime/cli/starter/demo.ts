// Runs `logos demo`. An agent pays three invoices in a temporary copy of `examples/invoices`, while
// this command kills its tool, its harness and the router. The result is then checked from the
// files alone.

import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { LogosError } from "../../../protocol/errors.ts";
import { sessionAddress, systemNodes } from "../../../protocol/names.ts";
import { defaultHome, Home } from "../../../supervision/local/home.ts";
import type { ProcessRow } from "../../../supervision/status/process-row.ts";
import { Client } from "../../client/client.ts";
import { ClientSession } from "../../client/session.ts";
import { openTranscript } from "../../client/storage.ts";
import { readConfig } from "../../config/file.ts";
import type { Settings } from "../../config/schema.ts";
import { copyExample } from "../../examples.ts";
import { ProcessIndex } from "../../inspector/history/process-index.ts";
import type { LocalInspector } from "../../inspector/local.ts";
import { lineReader } from "../../render/entries.ts";
import { interruption } from "../interruption.ts";
import { oneLine, print } from "../output.ts";
import { audit } from "./demo-audit.ts";
import { liveModelLines } from "./model-choices.ts";

const session = "demo";
const prompt = "Book and pay every invoice in the inbox, then write a summary.";
const pollMs = 5;
/** The pause before and after each kill, when someone is watching in the visualizer. */
const lingerMs = 1500;

/**
 * `pause` names a place in the example's tools, where they wait while a file of that name exists.
 */
const faults = [
  { pause: "book-101", target: "books", who: "the tool", when: "with invoice 101 half booked" },
  {
    pause: "pay-102",
    target: sessionAddress(session),
    who: "the harness",
    when: "with invoice 102 paid but not yet reported",
  },
  {
    pause: "pay-103",
    target: systemNodes.router,
    who: "the router",
    when: "with invoice 103 paid but not yet reported",
  },
];

type LogLine = (label: string, text: string) => void;

export async function demo({ inspect }: { inspect?: boolean }): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), "logos-demo-"));
  copyExample("invoices", folder);
  mkdirSync(join(folder, "pauses"));
  for (const { pause } of faults) writeFileSync(join(folder, "pauses", pause), "");
  print("An agent books and pays three invoices while its processes are killed with SIGKILL.");
  print("The model is scripted. The processes, the kills and the files are real.\n");

  const config = join(folder, "logos.json");
  const home = new Home(join(folder, defaultHome));
  const settings = (): Settings => readConfig(config);
  const client = await Client.open({ home, hold: "run", settings });
  const inspector = inspect ? await openInspector(home, settings) : undefined;
  try {
    if (inspector) writeFileSync(join(folder, "pauses", "slow"), "");
    await runWithKills(client, folder, inspector ? lingerMs : 0).finally(() =>
      rmSync(join(folder, "pauses"), { recursive: true }),
    );
    // With the visualizer open, the system stays up, so that there is something to kill by hand.
    if (!inspector) await client.close();
    printResult(folder);
    if (!inspector) return;
    const interrupted = once(interruption().signal, "abort");
    print("\nThe visualizer stays open: scrub back to a kill, or make your own. Ctrl-C ends it.");
    await interrupted;
  } finally {
    await inspector?.close();
    await client.close();
  }
}

/** Resolves once someone has opened the visualizer. */
async function openInspector(home: Home, settings: () => Settings): Promise<LocalInspector> {
  const { openLocalInspector } = await import("../../inspector/local.ts");
  const transcript = openTranscript({ home: home.path, cluster: undefined });
  const inspector = await openLocalInspector({
    home,
    transcript,
    hasConfig: () => true,
    settings: async () => settings,
  });
  print(`It begins when you open ${inspector.url}\n`);
  await inspector.visits.until(() => inspector.visits.count > 0);
  return inspector;
}

function printResult(folder: string): void {
  print("\nChecked from the files alone:");
  const checks = audit(folder);
  for (const { holds, text } of checks) print(`  ${holds ? "ok    " : "FAILED"}  ${text}`);
  if (checks.some(({ holds }) => !holds)) {
    throw new LogosError("internal", `The demo's check failed. Its files are in ${folder}.`);
  }
  print(`\nThe plugin, its files and the transcript are in ${folder}`);
  print('To use a live model, replace "model" in its logos.json with one of these:');
  print(liveModelLines(process.env));
  print("To begin your own project, run `logos init` in an empty folder.");
}

async function runWithKills(client: Client, folder: string, pauseMs: number): Promise<void> {
  const begun = performance.now();
  const log: LogLine = (label, text) => {
    const seconds = ((performance.now() - begun) / 1000).toFixed(2).padStart(6);
    print(`${seconds} s  ${label.padEnd(7)}  ${oneLine(text, 100)}`);
  };
  const running = (await client.processes()).map(({ id, pid }) => `${id} (pid ${pid})`);
  log("up", running.join(", "));

  const read = lineReader();
  const ended = new AbortController();
  const turn = new ClientSession(client, session).prompt(prompt, {
    onEntry(entry) {
      for (const { label, text } of read(entry)) log(label, text);
    },
  });
  const kills = async (): Promise<void> => {
    for (const fault of faults) {
      const pause = join(folder, "pauses", fault.pause);
      await poll(async () => existsSync(`${pause}.reached`), ended.signal);
      await sleep(pauseMs);
      await killAndAwait(client, fault, log, ended.signal);
      await sleep(pauseMs);
      rmSync(pause);
    }
  };
  const early = new LogosError("internal", "The turn ended before every kill had been made.");
  await Promise.all([turn.finally(() => ended.abort(early)), kills()]);
}

async function killAndAwait(
  client: Client,
  { target, who, when }: (typeof faults)[number],
  log: LogLine,
  signal: AbortSignal,
): Promise<void> {
  const rowOf = async (): Promise<ProcessRow | undefined> =>
    (await client.processes()).find(({ id }) => id === target);
  const pid = await poll(async () => (await rowOf())?.pid, signal);
  const killedAt = Date.now();
  process.kill(pid, "SIGKILL");
  log("KILLED", `${who} (pid ${pid}), ${when}`);
  const successor = await poll(async () => {
    const row = await rowOf();
    return row?.state === "active" && row.pid !== pid && row.pid;
  }, signal);
  // The time is read from the supervisor's record, so that the visualizer gives the same one.
  const record = new ProcessIndex(() => {});
  const { ms } = await poll(async () => {
    await record.follow(client.transcript);
    const recoveries = record.marks.filter((mark) => mark.type === "recovery");
    return recoveries.find(({ id, time }) => id === target && time >= killedAt);
  }, signal);
  log("BACK", `${who} (pid ${successor}), after ${ms} ms`);
}

async function poll<T>(
  check: () => Promise<T | false | null | undefined>,
  signal: AbortSignal,
): Promise<T> {
  for (;;) {
    const found = await check();
    if (found) return found;
    signal.throwIfAborted();
    await sleep(pollMs);
  }
}
