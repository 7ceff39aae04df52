// Notices of what the store has repaired by itself. Any process may make a repair, and most have no
// terminal, so each leaves a notice in the home. The next command, or `start()`, shows the notices
// once.
import { appendFileSync, existsSync, readFileSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { otherOwnerOf } from "./owner.ts";

export function leaveNotice(home: string, text: string): void {
  appendFileSync(join(home, "notices"), `${text}\n`, { mode: 0o600 });
}

export function takeNotices(home: string): string[] {
  // Root leaves the notices for the home's owner, who would otherwise never see them.
  if (!existsSync(join(home, "notices")) || otherOwnerOf(home) !== undefined) return [];
  const taken = join(home, `notices.${process.pid}`);
  try {
    renameSync(join(home, "notices"), taken);
  } catch {
    // Another process has just taken the notices, or this user lacks permission.
    return [];
  }
  const notices = readFileSync(taken, "utf8").split("\n").filter(Boolean);
  rmSync(taken);
  return notices;
}
