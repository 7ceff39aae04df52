import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { counted } from "../output.ts";

export type AuditItem = { holds: boolean; text: string };

/** Compares what the demo's agent left on disk with its inbox, using none of Logos's records. */
export function audit(folder: string): AuditItem[] {
  const lines = (...path: string[]): string[] => {
    const file = join(folder, ...path);
    return existsSync(file) ? readFileSync(file, "utf8").split("\n") : [];
  };
  const invoices: { number: number; payee: string; amount: number }[] = readdirSync(
    join(folder, "inbox"),
  ).map((file) => JSON.parse(lines("inbox", file).join("\n")));

  const checks = invoices.map(({ number, payee, amount }): AuditItem => {
    const paid = lines("payments.csv").filter((line) => line === `${number},${payee},${amount}`);
    const booked = lines("summary.txt").filter((line) => line === `Invoice ${number}: ${amount}`);
    return {
      holds: paid.length === 1 && booked.length === 1,
      text: `invoice ${number}: ${counted(paid.length, "payment")} in payments.csv, ${counted(booked.length, "booking")} in summary.txt`,
    };
  });
  const owed = invoices.reduce((sum, { amount }) => sum + amount, 0);
  const payments = lines("payments.csv").filter(Boolean);
  const paid = payments.reduce((sum, line) => sum + Number(line.split(",").at(-1)), 0);
  return [...checks, { holds: paid === owed, text: `${owed} was owed, and ${paid} was paid` }];
}
