// Gives back the room that deleted entries took: their pages in a SQLite file, and the blobs that no
// other entry names. `SqliteTranscript` and its writers call this after a deletion.
import { existsSync } from "node:fs";
import { streamKinds } from "../stream/transcript.ts";
import type { Blobs } from "./blobs.ts";
import type { DatabaseHandle } from "./connection/handle.ts";
import { vacuum } from "./connection/vacuum.ts";
import type { WriteConnection } from "./connection/write-connection.ts";
import type { Layout } from "./layout.ts";
import { readTableFile } from "./table-files.ts";
import { namesIn } from "./tables/table.ts";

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
    // A file from format 1 cannot shrink in steps until it has been vacuumed once.
    if (!connection.read((handle) => handle.value("PRAGMA auto_vacuum")))
      return await vacuum(connection, "", 1);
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
      const rest = await readTableFile(table, (handle, format) =>
        format === 1 ? unused : unused.filter((hash) => isUnused(handle, hash)),
      );
      unused = rest ?? unused;
    }
    // The mirror of a lost table may be all that names a blob.
    return unused.length > 0 && (await hasLostTable(layout)) ? [] : unused;
  });
}

async function hasLostTable(layout: Layout): Promise<boolean> {
  const onDisk = streamKinds.flatMap((kind) =>
    layout.namesOnDisk(kind).map((name) => ({ kind, name })),
  );
  const shared = new Set<string>();
  for (const { table } of layout.sharedFiles)
    for (const name of (await readTableFile(table, namesIn)) ?? []) shared.add(name);
  return onDisk.some((stream) => {
    if (stream.kind === "session" && shared.has(stream.name)) return false;
    const { formerTable, table, mirror } = layout.filesOf(stream);
    return !existsSync(formerTable ?? table) && existsSync(mirror);
  });
}
