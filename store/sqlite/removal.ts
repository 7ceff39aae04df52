// Deletes streams from a single machine's home, and destroys the bytes that deletions leave behind.
// It implements `remove` and `scrub` for `SqliteTranscript`.
import { existsSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { keepReserve, usingReserve } from "../home/reserve.ts";
import { isDamage } from "../stream/format.ts";
import { SharedFileDamaged, storageError, storing } from "../stream/storage-error.ts";
import type { Blobs } from "./blobs.ts";
import type { DatabaseHandle } from "./connection/handle.ts";
import { vacuum } from "./connection/vacuum.ts";
import { deleteUnusedBlobs, shrinkFile } from "./free-space.ts";
import { IndexKeeper } from "./index-keeper.ts";
import type { SharedFile, StreamFiles } from "./layout.ts";
import { copiesSetAside } from "./mirror/mirror.ts";
import {
  commitTo,
  deleteDatabase,
  readRows,
  readTableFile,
  type TableFiles,
  tableOf,
} from "./table-files.ts";
import { hasIndex } from "./tables/index-tables.ts";
import { Table } from "./tables/table.ts";

export async function removeStreams(
  streams: StreamFiles[],
  tables: TableFiles,
  blobs: Blobs,
): Promise<void> {
  const { layout } = tables;
  const used: string[][] = [];
  // Each stream is read first, so that a later format is refused before anything is deleted. A
  // stream that is only damaged is still removed.
  for (const files of streams) {
    const found = await readRows(files, (rows) =>
      rows instanceof Table ? rows.blobs() : [],
    ).catch((error) =>
      isDamage(error) && !(error instanceof SharedFileDamaged) ? undefined : Promise.reject(error),
    );
    used.push(found?.result ?? []);
  }
  tables.assertWritable();
  // Delete the rows last. A mark or a mirror that outlived them would be reported as a loss.
  const copies = streams.flatMap(({ highWater, mirror }) => [highWater ?? mirror, mirror]);
  for (const file of [...copiesSetAside(originalsOf(streams)), ...copies])
    storing(file, () => rmSync(file, { force: true }));
  for (const { formerTable, table } of streams) deleteDatabase(formerTable ?? table);
  tables.syncFolders(streams.map(({ mirror }) => dirname(mirror)));
  for (const shared of layout.sharedFiles) {
    const sessions = streams.filter((files) => files.shared === shared);
    if (sessions.length > 0 && existsSync(shared.table))
      await usingReserve(layout.home, () => removeRows(shared, sessions, tables, blobs));
  }
  // Another process may have repaired a mirror from the rows meanwhile.
  for (const file of copies) storing(file, () => rmSync(file, { force: true }));
  if (used.flat().length > 0) await deleteUnusedBlobs(layout, blobs, used.flat());
  keepReserve(layout.home);
}

/** Returns the files of which a copy may have been set aside. */
function originalsOf(streams: StreamFiles[]): string[] {
  return streams.flatMap(({ mirror, formerTable }) => [mirror, formerTable ?? mirror]);
}

async function removeRows(
  shared: SharedFile,
  sessions: StreamFiles[],
  tables: TableFiles,
  blobs: Blobs,
): Promise<void> {
  const work = (handle: DatabaseHandle): void => {
    for (const files of sessions) {
      const table = tableOf(handle, files);
      if (table) new IndexKeeper(files, blobs).followRemoval(table);
      table?.remove();
    }
  };
  const connection = await tables.openShared(shared);
  try {
    await commitTo(connection, { durability: tables.durability, work });
    await shrinkFile(connection);
  } finally {
    connection.release();
  }
}

export async function scrubFiles(
  streams: StreamFiles[],
  tables: TableFiles,
  blobs: Blobs,
): Promise<void> {
  const { layout } = tables;
  // A copy that was set aside may have entries that its stream has lost, and that no rewrite has seen.
  for (const file of copiesSetAside(originalsOf(streams)))
    storing(file, () => rmSync(file, { force: true }));
  // An event stream's writer syncs nothing, so a power cut could bring its old mirror back.
  tables.syncFolders(streams.map(({ mirror }) => dirname(mirror)));
  // A session's sub-agents may have been in any shared file, and their names may no longer be known.
  const shared = streams.some((files) => files.shared) ? layout.sharedFiles : [];
  for (const files of [...shared, ...streams.filter((each) => !each.shared)]) {
    if (!existsSync(files.table)) continue;
    const isShared = "number" in files;
    const hasSaid =
      isShared && (await readTableFile(files.table, (handle) => hasIndex(handle, "session")));
    // The full-text index keeps a deleted row's words until its segments are merged.
    const prepare = hasSaid ? "INSERT INTO said (said) VALUES ('optimize');" : "";
    const connection = await (isShared ? tables.openShared(files) : tables.openToWrite(files));
    await vacuum(connection, prepare)
      .catch((error) => Promise.reject(storageError(error, files.table)))
      .finally(() => connection.release());
  }
  // A commit or a removal that was killed may have left blobs.
  await deleteUnusedBlobs(layout, blobs, blobs.list());
}
