// POSIX drops all of a process's locks on a file when the process closes any descriptor of that
// file, and SQLite is not notified. A `WriteConnection` uses this file to find out whether its
// locks still exist.
import { closeSync, fstatSync, openSync, readdirSync, readSync, statSync } from "node:fs";

export interface LockWatch {
  /**
   * Returns false if a file has lost its lock. Always returns true on a system that does not show
   * locks.
   */
  isIntact(): boolean;
  close(): void;
}

const buffer = Buffer.alloc(512);
/** Until a lock has been seen, its absence may only mean that this kernel does not list locks. */
let kernelListsLocks = false;

/** Watches the locks that this process has just taken on `files`, through Linux's `fdinfo`. */
export function watchLocks(files: string[]): LockWatch {
  const descriptors = descriptorsByFile();
  const infoFiles = files.map((file) => {
    const stats = statSync(file, { bigint: true, throwIfNoEntry: false });
    return openInfoOfLock(descriptors.get(`${stats?.dev}:${stats?.ino}`) ?? []);
  });
  kernelListsLocks ||= infoFiles.some((info) => info !== undefined);
  return {
    isIntact: () =>
      !kernelListsLocks || infoFiles.every((info) => info !== undefined && listsLock(info)),
    close() {
      for (const info of infoFiles.splice(0)) if (info !== undefined) closeSync(info);
    },
  };
}

function descriptorsByFile(): Map<string, number[]> {
  const found = new Map<string, number[]>();
  if (!statSync("/proc/self/fdinfo", { throwIfNoEntry: false })) return found;
  for (const fd of readdirSync("/proc/self/fdinfo").map(Number)) {
    try {
      const { dev, ino } = fstatSync(fd, { bigint: true });
      found.set(`${dev}:${ino}`, [...(found.get(`${dev}:${ino}`) ?? []), fd]);
    } catch {
      // The descriptor was closed after it was listed, so it is not SQLite's.
    }
  }
  return found;
}

/**
 * Opens the `fdinfo` file of whichever descriptor owns a lock. Each read of that file is up to
 * date.
 */
function openInfoOfLock(descriptors: number[]): number | undefined {
  for (const fd of descriptors) {
    let info: number | undefined;
    try {
      info = openSync(`/proc/self/fdinfo/${fd}`, "r");
    } catch {
      continue;
    }
    if (listsLock(info)) return info;
    closeSync(info);
  }
  return undefined;
}

function listsLock(info: number): boolean {
  try {
    return buffer
      .toString("latin1", 0, readSync(info, buffer, 0, buffer.length, 0))
      .includes("lock:");
  } catch {
    // The descriptor was user code's, and has been closed.
    return false;
  }
}
