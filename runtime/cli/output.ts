// Everything that the commands print goes through these functions. They escape control characters,
// because much of the text comes from models and tools.
import { jsonLine } from "../../protocol/json.ts";
import { truncate } from "../../protocol/text/truncate.ts";

// Control characters move the cursor or retitle the window, and direction overrides reorder what is
// shown.
const unsafe = /[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]/gu;

/** Escapes the characters that a terminal would act on. */
function escapeControls(text: string): string {
  return text.replace(unsafe, (char) =>
    char === "\r" ? "" : `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

export function write(text: string): void {
  process.stdout.write(escapeControls(text));
}

export function print(line = ""): void {
  write(`${line}\n`);
}

export function printJson(value: unknown): void {
  process.stdout.write(`${jsonLine(value)}\n`);
}

/**
 * Prints progress, a warning or an error. These stay off stdout, which may be piped to a program.
 */
export function printErr(line: string): void {
  process.stderr.write(`${escapeControls(line)}\n`);
}

export function oneLine(text: string, maxChars: number): string {
  const flat = text
    .slice(0, maxChars * 4)
    .replace(/\s+/g, " ")
    .trim();
  return truncate(flat, maxChars);
}

/** Indents every line but the first, so that a user's text cannot pass for a line from Logos. */
export function hangingIndent(text: string, columns: number): string {
  return text.replaceAll("\n", `\n${" ".repeat(columns)}`);
}

export function printTable(rows: (string | number)[][]): void {
  for (const line of tableLines(rows)) print(line);
}

export function tableLines(rows: (string | number)[][]): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    for (const [i, cell] of row.entries())
      widths[i] = Math.max(widths[i] ?? 0, String(cell).length);
  }
  return rows.map((row) =>
    row
      .map((cell, i) => String(cell).padEnd(widths[i] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

export function counted(n: number, one: string, many = `${one}s`): string {
  return `${n} ${n === 1 ? one : many}`;
}

/** Formats a time as in `2026-03-01 09:30:00.000`. */
export function utc(timeMs: number): string {
  return new Date(timeMs).toISOString().slice(0, 23).replace("T", " ");
}
