// Keeps a little of the disk free for deleting. SQLite needs room to record a deletion, so on a full
// disk nothing could otherwise be removed to make room.
import { randomBytes } from "node:crypto";
import { existsSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { isDiskFull } from "../stream/storage-error.ts";

const reserveBytes = 512 * 1024;
/** The reserve is made only if at least this much is free, so that it never fills a disk itself. */
const minFreeBytes = 4 * reserveBytes;

export function keepReserve(home: string): void {
  const file = join(home, "reserve");
  try {
    if (existsSync(file)) return;
    const { bavail, bsize } = statfsSync(home);
    // The bytes are random, because a file system may store zeros in no space.
    if (bavail * bsize >= minFreeBytes) writeFileSync(file, randomBytes(reserveBytes));
  } catch {
    // Logos works without the reserve, and the next start or removal tries again.
  }
}

/** Runs `work`. If the disk is full, gives up the reserve and runs it once more. */
export async function usingReserve<T>(home: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!isDiskFull(error)) throw error;
    rmSync(join(home, "reserve"), { force: true });
    return work();
  }
}
