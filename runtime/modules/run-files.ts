// Remembers the user's files that this process has run, so that a worker can tell when its agent has
// been edited. `Loader` adds them. Installed packages are left out, since there may be thousands.
import { statSync } from "node:fs";
import { isInstalled } from "./files.ts";

const stamps = new Map<string, string>();

export function rememberRun(file: string): void {
  if (!stamps.has(file) && !isInstalled(file)) stamps.set(file, stampOf(file));
}

export function hasRunChangedFile(): boolean {
  return [...stamps].some(([file, stamp]) => stampOf(file) !== stamp);
}

function stampOf(file: string): string {
  try {
    const { ino, size, ctimeMs } = statSync(file);
    return `${ino} ${size} ${ctimeMs}`;
  } catch {
    return "";
  }
}
