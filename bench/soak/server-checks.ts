// Judges the server's soak. It compares what the clients sent and saw with the bank's ledger and with the
// sessions' JSONL mirrors, and asks the running system nothing.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { eventOf } from "../../runtime/render/events.ts";
import type { SessionEntry } from "../../store/session/entries.ts";

/** What one client did and saw in one session. `events` has the `seq` and `type` of each, in order. */
export type Visit = { id: string; turns: { prompt: string; reply?: string }[]; events: string[] };

export type Violation = { kind: "turn" | "effect" | "stream" | "process"; text: string };

const linesOf = (file: string): string[] => readFileSync(file, "utf8").split("\n").slice(0, -1);

export const markOf = ({ seq, type }: { seq: number; type: string }): string => `${seq} ${type}`;

export function checkMirrors(home: string, visits: Visit[]): Violation[] {
  const folder = join(home, "sessions");
  const unclaimed = new Set(readdirSync(folder).filter((name) => name.endsWith(".jsonl")));
  const violations = visits.flatMap((visit): Violation[] => {
    const name = `${visit.id}.jsonl`;
    if (!unclaimed.delete(name)) return [{ kind: "turn", text: `${name} is missing.` }];
    const entries = linesOf(join(folder, name)).map((line) => JSON.parse(line));
    return checkSession(visit, entries);
  });
  for (const name of unclaimed)
    violations.push({ kind: "turn", text: `No client was given the session of ${name}.` });
  return violations;
}

function checkSession({ id, turns, events }: Visit, entries: SessionEntry[]): Violation[] {
  const differences = (kind: Violation["kind"], seen: string[], kept: string[]): Violation[] => {
    const nth = [...seen, ...kept].findIndex((_, i) => seen[i] !== kept[i]);
    const text = `In ${id}, the client has "${seen[nth]}" where the mirror has "${kept[nth]}".`;
    return nth < 0 ? [] : [{ kind, text }];
  };
  const recorded = entries.flatMap((entry) => eventOf(entry) ?? []);
  let reply = "";
  const recordedTurns = recorded.flatMap((event) => {
    if (event.type === "reply") reply = event.text;
    if (event.type === "prompt") return [event.text];
    return event.type === "end" ? [event.error?.message ?? reply] : [];
  });
  const sent = turns.flatMap(({ prompt, reply = "no reply" }) => [prompt, reply]);
  return [
    ...differences("turn", sent, recordedTurns),
    ...differences("stream", events, recorded.map(markOf)),
  ];
}

/** A payment whose plugin died during the call may have been made or not, but never twice. */
export function checkLedger(
  ledger: string,
  visits: Visit[],
): { payments: number; unknown: number; violations: Violation[] } {
  const lines = linesOf(ledger);
  const counts = new Map<string, number>();
  for (const line of lines) counts.set(line, (counts.get(line) ?? 0) + 1);
  const violations: Violation[] = [];
  let unknown = 0;
  for (const { prompt, reply = "" } of visits.flatMap(({ turns }) => turns)) {
    const times = counts.get(prompt) ?? 0;
    const isUnknown = reply.startsWith(`${prompt}: Error (outcome_unknown)`);
    if (isUnknown) unknown += 1;
    if (isUnknown ? times > 1 : times !== 1 || reply !== `${prompt}: paid`)
      violations.push({
        kind: "effect",
        text: `"${prompt}" was paid ${times} times, and its reply was "${reply}".`,
      });
  }
  return { payments: lines.length, unknown, violations };
}
