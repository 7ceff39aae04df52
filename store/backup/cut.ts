// Takes a snapshot of several SQLite files as they all stood at one instant, without making any
// writer wait. Each file's snapshot is taken, and then each file is checked for a commit since. If
// none has had one, every snapshot was current at the moment between the two rounds.
import { setTimeout as sleep } from "node:timers/promises";
import { LogosError } from "../../protocol/errors.ts";
import type { DatabaseHandle } from "../sqlite/connection/handle.ts";
import { untilUnlocked } from "../sqlite/connection/lock-wait.ts";
import { openForLongRead } from "../sqlite/connection/read.ts";
import { reading } from "../stream/storage-error.ts";

/** The attempts are a millisecond apart. */
const maxAttempts = 30_000;

/** One file of a cut. `handle` reads the file as it was then, until `close`. */
export class FileAtCut {
  readonly file: string;
  readonly handle: DatabaseHandle;
  /** How often the file was found to have changed. */
  changes = 0;
  /** A snapshot sees no later commit, so a second connection watches for them. */
  readonly #watcher: DatabaseHandle;
  #version: number | undefined;

  constructor(file: string) {
    this.file = file;
    this.handle = reading(file, () => openForLongRead(file));
    this.#watcher = reading(file, () => openForLongRead(file));
  }

  take(): void {
    if (this.handle.db.inTransaction) this.handle.run("COMMIT");
    this.#version = this.#watcher.value("PRAGMA data_version");
    this.handle.run("BEGIN");
    this.handle.value("PRAGMA user_version");
  }

  isCurrent(): boolean {
    return this.#watcher.value("PRAGMA data_version") === this.#version;
  }

  close(): void {
    this.#watcher.db.close();
    this.handle.db.close();
  }
}

/** Brings the snapshots to one instant, and leaves those of the busiest files first in the list. */
export async function takeCut(snapshots: FileAtCut[]): Promise<void> {
  // The busiest files are taken last and checked first, so that they have the least time to change.
  const attempt = (): FileAtCut | undefined => {
    for (const snapshot of snapshots.toReversed()) reading(snapshot.file, () => snapshot.take());
    return snapshots.find((snapshot) => !reading(snapshot.file, () => snapshot.isCurrent()));
  };
  for (let attempts = 0; attempts < maxAttempts; attempts += 1) {
    const changed = await untilUnlocked("a file of the home", attempt);
    if (!changed) return;
    changed.changes += 1;
    snapshots.sort((a, b) => b.changes - a.changes);
    await sleep(1);
  }
  const message =
    "The home's files never stopped changing for long enough to take one cut of them all.";
  throw new LogosError("timeout", `${message} Try again when there is less work.`);
}
