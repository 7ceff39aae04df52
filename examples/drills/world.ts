// What the shop's tools act on: plain files, which Logos knows nothing about.
import { appendFileSync, existsSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

export function append(ledger: string, line: string): void {
  mkdirSync("world", { recursive: true });
  appendFileSync(join("world", ledger), `${line}\n`);
}

export function linesOf(ledger: string, folder = "."): string[] {
  const file = join(folder, "world", ledger);
  return existsSync(file) ? readFileSync(file, "utf8").split("\n").slice(0, -1) : [];
}
