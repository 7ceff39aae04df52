// Reads and upgrades the SQLite files of format 1, in which every stream had a file of its own. A
// read changes nothing. `TableFiles` upgrades a stream when it is first written, and each step here
// is one transaction, so an upgrade that is killed goes on at the next write.
import { formatVersion } from "../../stream/format.ts";
import { DatabaseHandle } from "../connection/handle.ts";
import { createSchema, formatOf } from "./schema.ts";
import { type EntryRow, type MirrorPosition, type Rows, Table, takePage } from "./table.ts";

export class Format1Rows implements Rows {
  readonly #handle: DatabaseHandle;

  constructor(handle: DatabaseHandle) {
    this.#handle = handle;
  }

  get epoch(): number {
    return this.#handle.value<number>("SELECT max(epoch) FROM writers") ?? 1;
  }

  last(): MirrorPosition {
    const sql = "SELECT seq, mirror_end AS end FROM entries ORDER BY seq DESC LIMIT 1";
    return (this.#handle.sql(sql).get() as EntryRow | undefined) ?? { seq: 0, end: 0 };
  }

  page(after: number): EntryRow[] {
    const sql = "SELECT seq, mirror_end AS end, line FROM entries WHERE seq > ? ORDER BY seq";
    return takePage(this.#handle.sql(sql).iterate(after));
  }

  endOf(seq: number): number | undefined {
    return this.#handle.value("SELECT mirror_end FROM entries WHERE seq = ?", seq);
  }

  line(seq: number): string | undefined {
    return this.#handle.value("SELECT line FROM entries WHERE seq = ?", seq);
  }

  attachments(): [key: string, value: string][] {
    return this.#handle.sql("SELECT key, value FROM attachments").raw().all() as [string, string][];
  }
}

/**
 * Upgrades the file of a plugin, the assembly or an event stream. Call this in a transaction. The
 * stream gets the key 0, so that each entry's id is its position, and no entry has to be copied.
 */
export function upgradeInPlace(handle: DatabaseHandle): void {
  const { epoch } = new Format1Rows(handle);
  for (const trigger of ["no_update", "no_delete", "in_order"])
    handle.db.exec(`DROP TRIGGER IF EXISTS entries_${trigger}`);
  handle.db.exec(`
    ALTER TABLE entries RENAME COLUMN seq TO id;
    ALTER TABLE attachments RENAME TO former_attachments;`);
  createSchema(handle);
  handle.run("INSERT INTO streams (key, name, epoch) VALUES (0, '', ?)", epoch);
  handle.db.exec(`
    INSERT INTO attachments SELECT 0, key, value FROM former_attachments;
    DROP TABLE former_attachments;
    DROP TABLE writers;`);
}

/**
 * Runs `work` on the file that a session had to itself, or returns undefined if the file was never
 * written. The file is first closed to format 1: any writer is fenced, and no other can claim it.
 */
export function withClosedSession<T>(file: string, work: (rows: Format1Rows) => T): T | undefined {
  const handle = new DatabaseHandle(file, { fileMustExist: true });
  try {
    const format = formatOf(handle, file);
    if (format === 0) return undefined;
    // Only a running process needs to be fenced, and a power cut leaves none.
    handle.db.pragma("synchronous = NORMAL");
    const rows = new Format1Rows(handle);
    if (format === 1)
      handle.transaction(() => {
        handle.run("INSERT INTO writers VALUES (?)", rows.epoch + 1);
        handle.db.pragma(`user_version = ${formatVersion}`);
      });
    return handle.snapshot(() => work(rows));
  } finally {
    handle.db.close();
  }
}

/** Copies a session into a shared file, with the same positions and the same offsets in its mirror. */
export function copySession(rows: Format1Rows, to: DatabaseHandle, name: string): void {
  const table = Table.create(to, name, rows.epoch);
  for (let page = rows.page(0); page.length > 0; page = rows.page(page.at(-1)?.seq ?? 0))
    table.insert(page.map(({ line }) => line));
  for (const [key, value] of rows.attachments()) table.attach(key, value);
}
