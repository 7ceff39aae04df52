// Gives back the room that deleted entries took: their pages in a SQLite file, and the blobs that no
// other entry names. `SqliteTranscript` and its writers call this after a deletion.
import type { Blobs } from "./blobs.ts";
import type { DatabaseHandle } from "./connection/handle.ts";
import type { WriteConnection } from "./connection/write-connection.ts";
import type { Layout } from "./layout.ts";
import { readFile } from "./table-files.ts";

/** Fewer free pages than this, or than a quarter of the file, are left for new entries to use. */
const minFreePages = 256;
/** Other writers get their turn between steps. */
const pagesPerStep = 1024;

/** Shrinks a file that is largely free pages. This never throws, since those pages are reused anyway. */
export async function shrinkFile(connection: WriteConnection): Promise<void> {
  const freePages = (handle: DatabaseHandle): number => handle.value("PRAGMA freelist_count") ?? 0;
  const isWorthwhile = (handle: DatabaseHandle): boolean =>
    freePages(handle) >=
    Math.max(minFreePages, (handle.value<number>("PRAGMA page_count") ?? 0) / 4);
  const step = (handle: DatabaseHandle): boolean => {
    const before = freePages(handle);
    handle.db.exec(`PRAGMA incremental_vacuum(${pagesPerStep})`);
    return freePages(handle) > 0 && freePages(handle) < before;
  };
  try {
    if (!connection.read(isWorthwhile)) return;
    while (await connection.commit({ durability: "process", work: step }))
      await new Promise(setImmediate);
    await connection.exclusively(async () =>
      connection.read(({ db }) => db.pragma("wal_checkpoint(TRUNCATE)")),
    );
  } catch {
    // The disk may be too full to move pages.
  }
}

/** Deletes those of the blobs that no entry in any of the home's SQLite files names. */
export function deleteUnusedBlobs(layout: Layout, blobs: Blobs, hashes: string[]): Promise<void> {
  return blobs.deleteUnused(hashes, async (candidates) => {
    let unused = candidates;
    for (const { table } of unused.length > 0 ? layout.tableFiles() : []) {
      const isUnused = (handle: DatabaseHandle, hash: string): boolean =>
        !handle.value("SELECT 1 FROM blob_uses WHERE hash = ?", hash);
      const rest = await readFile(table, (handle, format) =>
        format === 1 ? unused : unused.filter((hash) => isUnused(handle, hash)),
      );
      unused = rest ?? unused;
    }
    return unused;
  });
}
