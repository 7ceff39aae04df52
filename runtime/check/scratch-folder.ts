import { isUtf8 } from "node:buffer";
import { cpSync, mkdirSync, readFileSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { statOf } from "../../actors/builtin/paths.ts";
import { fingerprints } from "../../actors/builtin/tree.ts";
import { onWindows } from "../../supervision/os/process-id.ts";
import { inheritedFrom } from "../specs/environment.ts";

const notCopied = ["node_modules", ".git", ".logos", ".env"];
const maxShownBytes = 200;
const usualMode = onWindows() ? "666 " : "644 ";

/** The variables of a process under check. It gets none of the user's secrets, and none of their folders. */
export function environmentIn(home: string, temporary: string): Record<string, string> {
  const folders = {
    HOME: home,
    USERPROFILE: home,
    TMPDIR: temporary,
    TEMP: temporary,
    TMP: temporary,
  };
  return { ...inheritedFrom(process.env), ...folders };
}

/** Empties the scratch folder, then copies `from` into it if that is given. */
export function resetFolder(folder: string, from: string | undefined): void {
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder);
  const filter = (path: string): boolean => path === from || !notCopied.includes(basename(path));
  // Copy the targets of symlinks, because a link could lead a tool back to the user's own files.
  if (from) cpSync(from, folder, { recursive: true, dereference: true, filter });
}

/**
 * Returns a fingerprint of each file's mode and contents. A short text is kept as it is, so that a
 * failure can show it.
 */
export function filesIn(folder: string): Record<string, string> {
  const shown = ([name, fingerprint]: [string, string]): [string, string] => {
    const stats = statOf(join(folder, name));
    const bytes =
      stats?.isFile() && stats.size <= maxShownBytes && readFileSync(join(folder, name));
    return [
      name,
      bytes && isUtf8(bytes) && fingerprint.startsWith(usualMode) ? bytes.toString() : fingerprint,
    ];
  };
  return Object.fromEntries(Object.entries(fingerprints({ name: ".", path: folder })).map(shown));
}
