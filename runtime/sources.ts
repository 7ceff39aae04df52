import { createHash } from "node:crypto";
import { readFileSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import type { PluginSource } from "../store/assembly-fold.ts";

/** The files that a plugin is made from, and a digest of them. Some may not exist yet. */
export type Sources = { files: string[]; digest: string };

const maxFiles = 1000;
const maxFileBytes = 16 * 1024 * 1024;
const relativeImport = /\b(?:from|import|require)\s*\(?\s*["'](\.\.?\/[^"'\n]*)["']/g;
const endings = ["", ".ts", ".js", ".mjs", ".json", "/index.ts", "/index.js"];
const script = /\.([cm]?[jt]s|py|go|rb|pl|php|sh)$/;

export function scriptsAmong(words: string[]): string[] {
  return words.filter((word) => script.test(word));
}

/** A module with what it imports by relative paths, or the scripts on a program's command line. */
export function sourcesOf(source: PluginSource, folder: string): Sources {
  const words = "command" in source ? [source.command, ...source.args] : [];
  const named = "scripts" in source ? source.scripts : scriptsAmong(words);
  const files = new Set(
    [...("path" in source ? [source.path] : named)].map((file) => resolve(folder, file)),
  );
  const hash = createHash("sha256");
  for (const file of files) {
    const text = textOf(file);
    hash.update(JSON.stringify([file, text]));
    for (const [, specifier = ""] of text?.matchAll(relativeImport) ?? []) {
      if (files.size < maxFiles) files.add(imported(resolve(dirname(file), specifier)));
    }
  }
  return { files: [...files], digest: hash.digest("hex") };
}

function imported(path: string): string {
  // TypeScript lets a file be imported by the name that it would be compiled to.
  const guesses = [...endings.map((ending) => path + ending), path.replace(/js$/, "ts")];
  return guesses.find((guess) => textOf(guess) !== undefined) ?? path;
}

function textOf(file: string): string | undefined {
  try {
    const stats = statSync(file);
    if (!stats.isFile()) return undefined;
    return stats.size > maxFileBytes ? `${stats.mtimeMs}` : readFileSync(file, "utf8");
  } catch {
    return undefined;
  }
}
