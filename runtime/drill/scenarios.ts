// The named drills, which repeat the paper's experiments on the project in `examples/drills`.
// `runNamed` runs one, and `logos drill paper` prints each one's figures beside the paper's.
import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { systemCalls } from "../../protocol/names.ts";
import { type Fault, parseFault } from "../../supervision/faults/fault.ts";
import { processesIn } from "../../supervision/faults/targets.ts";
import { pollUntil } from "../../supervision/os/process-id.ts";
import { Logs } from "../../supervision/status/logs.ts";
import type { Client } from "../client/client.ts";
import type { DrillPlan } from "./drill.ts";
import type { DrillName } from "./options.ts";
import type { DrillReport } from "./report.ts";
import { drillSession } from "./workload.ts";

type Figure = { measure: string; ours: string; paper: string };

export interface Scenario extends Partial<Pick<DrillPlan, "sessions" | "atOnce" | "apartMs">> {
  summary: string;
  prompts: string[];
  faults: Fault[];
  beforeTurn?(client: Client, turn: number, folder: string): Promise<void>;
  figures(report: DrillReport): Figure[];
}

const times = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => make(index));
const kill = (fault: string): Fault => parseFault("kill", fault, []);
const killPoints = ["during-tool", "after-return", "after-append", "after-announce"];
const churnRounds = 15;
const logWaitMs = 10_000;

export const scenarios = {
  "kill-points": {
    summary: "80 sessions, each with its harness killed at one of four points of a payment",
    prompts: ["book pay"],
    sessions: 80,
    // Sessions share workers, so one session's kill could carry another past its own point.
    atOnce: 1,
    apartMs: 0,
    faults: times(80, (n) => ({
      ...kill(`harness@${killPoints[n % killPoints.length]}:pay`),
      session: drillSession(n),
    })),
    figures: (report) => [
      { measure: "Sessions that finished", ours: finished(report), paper: "80 of 80" },
      { measure: "Tool calls that ran again", ours: total(report, "redone"), paper: "0" },
      { measure: "Cold switch, median", ours: median(report, "restoreMs"), paper: "-" },
    ],
  },
  router: {
    summary: "the router killed 20 times under one session",
    prompts: [times(20, () => "pay").join(" ")],
    faults: times(20, (n) => kill(`router@during-tool#${n + 1}`)),
    figures: (report) => [
      { measure: "Router restored, median", ours: median(report, "restoreMs"), paper: "858 ms" },
      { measure: "Calls lost", ours: total(report, "lost"), paper: "-" },
    ],
  },
  "tool-kills": {
    summary: "a tool killed 10 times in the middle of a call",
    prompts: [times(5, () => "book file").join(" ")],
    faults: times(10, (n) => kill(`tool@during-tool#${n + 1}`)),
    figures: (report) => [
      { measure: "Death seen, median", ours: median(report, "detectMs"), paper: "0.321 ms" },
      { measure: "Tool back, median", ours: median(report, "restoreMs"), paper: "100.5 ms" },
      { measure: "Calls lost", ours: total(report, "lost"), paper: "-" },
    ],
  },
  "shared-tool": {
    summary: "three sessions share a tool, which is killed together with the router, three times",
    prompts: ["book book book"],
    sessions: 3,
    atOnce: 3,
    faults: times(3, (n) => ({
      ...kill(`tool+router@during-tool#${n + 1}`),
      session: drillSession(n),
    })),
    figures: (report) => [
      { measure: "Sessions that finished", ours: finished(report), paper: "3 of 3" },
      { measure: "Death seen, median", ours: median(report, "detectMs"), paper: "2.8 ms" },
      { measure: "Both back, median", ours: median(report, "restoreMs"), paper: "1 s" },
    ],
  },
  churn: {
    summary: "15 rounds in which one provider is mounted, one killed and one unmounted",
    prompts: [...times(churnRounds, (n) => `guest${n}`), "look"],
    apartMs: 0,
    faults: times(churnRounds, (n) => kill(`tool@during-tool#${n + 1}`)),
    async beforeTurn(client, turn, folder) {
      assertTableMatchesProcesses(client, times(turn, (n) => `guest${n}`).slice(-3));
      if (turn === churnRounds) return;
      const name = `guest${turn}`;
      const plugin = { path: join(folder, "guest.ts"), env: { GUEST: name } };
      await client.assemble(systemCalls.mount, { name, plugin });
      if (turn > 2) await client.assemble(systemCalls.unmount, { name: `guest${turn - 3}` });
    },
    figures({ sessions: [session] }) {
      // A round's table is checked before the next turn, which does not run if the table was wrong.
      const ours = `${Math.max(0, (session?.calls.length ?? 0) - 1)} of ${churnRounds}`;
      return [{ measure: "Tables that held just the living", ours, paper: "15 of 15" }];
    },
  },
  "unhandled-rejection": {
    summary: "a plugin that leaves a rejected promise unhandled",
    prompts: ["look trip", "book look"],
    faults: [],
    async beforeTurn(client, turn) {
      if (turn === 0) return;
      const [, log] = new Logs(client.home.path).filesOf("shop");
      const logged = (): boolean =>
        existsSync(log) && /nobody waits/.test(readFileSync(log, "utf8"));
      assert(await pollUntil(logged, logWaitMs), "The rejection is not in the plugin's log.");
      const shop = (await client.processes()).find(({ id }) => id === "shop");
      assert(shop?.restarts === 0, "The plugin did not keep running.");
    },
    figures({ sessions: [session] }) {
      const looks = session?.calls.filter(({ tool }) => tool === "look") ?? [];
      const same = looks.length === 2 && looks[0]?.result === looks[1]?.result;
      const ours = same ? "keeps running" : "did not keep running";
      return [{ measure: "The plugin afterwards", ours, paper: "keeps running" }];
    },
  },
} satisfies Record<DrillName, Scenario>;

function assertTableMatchesProcesses({ bus, home }: Client, guests: string[]): void {
  const isGuest = (id: string): boolean => id.startsWith("guest");
  const rows = bus.table.nodes().filter(({ id }) => isGuest(id));
  const living = processesIn(home.record()).filter(({ nodes }) => nodes.some(isGuest));
  const listed = new Map(rows.map(({ id, pid }) => [id, pid]));
  assert.deepEqual(listed, new Map(living.map(({ nodes, pid }) => [nodes[0], pid])));
  assert.deepEqual(new Set(listed.keys()), new Set(guests));
}

function finished({ sessions }: DrillReport): string {
  return `${sessions.filter(({ text }) => text !== "").length} of ${sessions.length}`;
}

function total({ faults }: DrillReport, cost: "lost" | "redone"): string {
  return String(faults.reduce((sum, fault) => sum + fault[cost], 0));
}

function median({ faults }: DrillReport, time: "detectMs" | "restoreMs"): string {
  const sorted = faults.flatMap((fault) => fault[time] ?? []).sort((a, b) => a - b);
  const middle = sorted[Math.floor(sorted.length / 2)];
  return middle === undefined ? "-" : `${middle} ms`;
}
