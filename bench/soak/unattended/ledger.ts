// Judges the soak from the bank's ledger alone.
import { readFileSync } from "node:fs";

/** Every slot from `from` to `to` was due, and every one of `deliveries` was answered with a 2xx. */
export type Owed = { from: number; to: number; deliveries: string[] };

export type LedgerReport = { payments: number; slotDelaysMs: number[]; violations: string[] };

export function checkLedger(file: string, { from, to, deliveries }: Owed): LedgerReport {
  const lines = readFileSync(file, "utf8").split("\n").slice(0, -1);
  const times = new Map<string, number[]>();
  for (const [reference = "", , time] of lines.map((line) => line.split(" ")))
    times.set(reference, [...(times.get(reference) ?? []), Number(time)]);
  const violations: string[] = [];
  const slotDelaysMs: number[] = [];
  for (const [reference, { length }] of times)
    if (length > 1) violations.push(`${reference} was paid ${length} times.`);
  for (const reference of deliveries)
    if (!times.has(reference)) violations.push(`${reference} was not paid.`);
  for (let slot = Math.ceil(from / 1000) * 1000; slot <= to; slot += 1000) {
    const reference = `slot=${new Date(slot).toISOString()}`;
    const [time] = times.get(reference) ?? [];
    if (time === undefined) violations.push(`${reference} was not paid.`);
    else slotDelaysMs.push(time - slot);
  }
  return { payments: lines.length, slotDelaysMs, violations };
}
