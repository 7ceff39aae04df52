// Copies one cut of a single machine's streams into a backup's folder, while they are being written.
// Mirrors, marks and event streams are left out, since a restore can do without them.
import {
  closeSync,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname, join, relative } from "node:path";
import { LogosError } from "../../protocol/errors.ts";
import { Blobs } from "../sqlite/blobs.ts";
import type { DatabaseHandle } from "../sqlite/connection/handle.ts";
import { untilUnlocked } from "../sqlite/connection/lock-wait.ts";
import type { Layout } from "../sqlite/layout.ts";
import { deleteDatabase } from "../sqlite/table-files.ts";
import { formatOf } from "../sqlite/tables/schema.ts";
import { isDamage } from "../stream/format.ts";
import { reading, storageError, storing } from "../stream/storage-error.ts";
import { sessionStream } from "../stream/transcript.ts";
import { FileAtCut, takeCut } from "./cut.ts";

/** The copy is synced after each step. One large sync would make the running system's syncs wait. */
const pagesPerStep = 256;
const maxCuts = 20;

/** Returns the time of the cut. */
export async function copyHome(from: Layout, to: Layout): Promise<number> {
  const copyOf = (file: string): string => join(to.home, relative(from.home, file));
  const blobs = new Blobs(from.blobs);
  // Neither blobs nor the files of sessions in format 1 ever change, so most are copied before the cut.
  for (const hash of blobs.list()) {
    try {
      copyBlob(blobs, hash, to);
    } catch (error) {
      // A damaged blob matters only if the cut uses it, and is then met again.
      if (!isDamage(error)) throw error;
    }
  }
  const former = from
    .namesOnDisk("session")
    .flatMap((name) => from.filesOf(sessionStream(name)).formerTable ?? [])
    .filter(existsSync);
  for (const file of former) await copyIfThere(file, copyOf(file));

  const listFiles = (): string[] =>
    from.tableFiles().flatMap(({ kind, table }) => (kind === "event" ? [] : [table]));
  for (let cuts = 0; cuts < maxCuts; cuts += 1) {
    const [files, remaining] = [listFiles(), former.filter(existsSync)];
    const snapshots: FileAtCut[] = [];
    try {
      for (const file of files) snapshots.push(new FileAtCut(file));
      await takeCut(snapshots);
      const takenAt = Date.now();
      if (listFiles().join() !== files.join()) continue;
      const used = new Set(snapshots.flatMap(blobsUsedIn));
      // A removal just after the cut may have deleted a blob that was stored just before it.
      const isLacking = [...used].some((hash) => !copyBlob(blobs, hash, to));
      if (isLacking && cuts < maxCuts - 1) continue;
      for (const hash of used) if (!existsSync(join(to.blobs, hash))) blobs.text(hash);
      for (const hash of new Blobs(to.blobs).list())
        if (!used.has(hash)) rmSync(join(to.blobs, hash));
      for (const file of former) if (!remaining.includes(file)) deleteDatabase(copyOf(file));
      for (const snapshot of snapshots) {
        await copyDatabase(snapshot.handle, copyOf(snapshot.file));
        // A file's WAL cannot be reused for as long as its snapshot lasts.
        snapshot.close();
      }
      return takenAt;
    } finally {
      for (const snapshot of snapshots) snapshot.close();
    }
  }
  throw new LogosError(
    "timeout",
    "Plugins kept being added or removed during the backup. Try again.",
  );
}

function blobsUsedIn({ file, handle }: FileAtCut): string[] {
  return reading(file, () =>
    formatOf(handle, file) < 2 ? [] : handle.values("SELECT DISTINCT hash FROM blob_uses"),
  );
}

/** Returns whether the backup has the blob now. */
function copyBlob(blobs: Blobs, hash: string, to: Layout): boolean {
  const copy = join(to.blobs, hash);
  if (existsSync(copy)) return true;
  const bytes = blobs.find(hash);
  if (!bytes) return false;
  storing(copy, () => {
    mkdirSync(to.blobs, { recursive: true, mode: 0o700 });
    writeFileSync(copy, bytes, { mode: 0o600, flush: true });
  });
  return true;
}

/** Copies a file that a running system may move into a shared one at any moment. */
async function copyIfThere(file: string, copy: string): Promise<void> {
  let snapshot: FileAtCut | undefined;
  try {
    snapshot = new FileAtCut(file);
    await untilUnlocked(file, () => snapshot?.take());
    await copyDatabase(snapshot.handle, copy);
  } catch (error) {
    if (existsSync(file)) throw storageError(error, file, "read");
  } finally {
    snapshot?.close();
  }
}

async function copyDatabase({ db }: DatabaseHandle, copy: string): Promise<void> {
  let fd: number | undefined;
  try {
    mkdirSync(dirname(copy), { recursive: true, mode: 0o700 });
    const opened = openSync(copy, "w", 0o600);
    fd = opened;
    const progress = (): number => {
      fsyncSync(opened);
      return pagesPerStep;
    };
    await db.backup(copy, { progress });
    fsyncSync(opened);
  } catch (error) {
    throw storageError(error, copy);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
