import { closeSync, fsyncSync, openSync } from "node:fs";
import { systemCode } from "../../protocol/errors.ts";

/** Makes the names in a folder survive a power cut. Syncing a file does not cover its name. */
export function syncFolder(folder: string): void {
  let fd: number | undefined;
  try {
    fd = openSync(folder, "r");
    fsyncSync(fd);
  } catch (error) {
    // Windows and some file systems cannot sync a folder, and an unreadable folder cannot be
    // opened.
    if (!/^(EACCES|EPERM|EISDIR|EINVAL|ENOTSUP|EROFS|ENOENT)$/.test(systemCode(error))) throw error;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
