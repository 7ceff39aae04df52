// The file that marks a folder as a backup. A backup has a home's layout, so it can be read as one.
// Nothing may be written there, because its sessions would then go on with call ids that have been
// used. A home has the file too while it is being restored, for the same reason.
import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { LogosError } from "../../protocol/errors.ts";
import { storing } from "../stream/storage-error.ts";
import { syncFolder } from "./folder-sync.ts";

/** `takenAt` is the time of the cut, and `files` has each file's size. Both are missing until the backup is whole. */
export type BackupManifest = { format: number; takenAt?: number; files?: Record<string, number> };

const manifestIn = (folder: string): string => join(folder, "logos-backup.json");

export function isBackup(folder: string): boolean {
  return existsSync(manifestIn(folder));
}

export function assertNotBackup(home: string): void {
  if (!isBackup(home)) return;
  const found = `${home} is a backup, or a home whose restore did not finish.`;
  throw new LogosError(
    "bad_usage",
    `${found} Use \`logos restore FOLDER\` to make a home from a backup.`,
  );
}

/** Returns undefined if the folder has no manifest that can be read. */
export function readManifest(folder: string): BackupManifest | undefined {
  try {
    return JSON.parse(readFileSync(manifestIn(folder), "utf8")) ?? undefined;
  } catch {
    return undefined;
  }
}

export function writeManifest(folder: string, manifest: BackupManifest): void {
  const file = manifestIn(folder);
  storing(file, () => {
    writeFileSync(`${file}.new`, `${JSON.stringify(manifest)}\n`, { flush: true });
    renameSync(`${file}.new`, file);
    syncFolder(folder);
  });
}

export function removeManifest(folder: string): void {
  storing(folder, () => {
    rmSync(manifestIn(folder));
    syncFolder(folder);
  });
}
