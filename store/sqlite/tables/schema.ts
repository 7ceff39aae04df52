// The tables that every SQLite file of streams has, whether it holds one stream or many sessions.
// Triggers keep `entries` append-only, unless its stream has been removed or is being rewritten.
import { formatVersion, UnknownFormat } from "../../stream/format.ts";
import type { DatabaseHandle } from "../connection/handle.ts";

const refuse = "BEGIN SELECT RAISE(ABORT, 'the transcript is append-only'); END";
const isProtected = (row: string): string =>
  `(SELECT NOT is_rewriting FROM streams WHERE key = ${row}.id >> 32)`;

// An entry's id is its stream's key, shifted by 32 bits, plus its position. A stream's entries are
// then neighbours, and an append writes to no second index. The insert trigger is needed because
// REPLACE deletes a row without firing delete triggers.
const schema = `
  CREATE TABLE streams (
    key INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE, epoch INTEGER NOT NULL,
    mirror_start INTEGER DEFAULT 0, is_rewriting INTEGER DEFAULT 0,
    indexed_to INTEGER DEFAULT 0, has_summary INTEGER DEFAULT 0);
  CREATE TABLE IF NOT EXISTS entries (id INTEGER PRIMARY KEY, mirror_end INTEGER NOT NULL, line TEXT NOT NULL);
  CREATE TABLE attachments (stream INTEGER, key TEXT, value TEXT NOT NULL, PRIMARY KEY (stream, key));
  CREATE TABLE checkpoints (stream INTEGER PRIMARY KEY, value TEXT NOT NULL);
  CREATE TABLE blob_uses (entry INTEGER, hash TEXT, PRIMARY KEY (entry, hash)) WITHOUT ROWID;
  CREATE INDEX blob_users ON blob_uses (hash);
  CREATE TRIGGER entries_no_update BEFORE UPDATE ON entries WHEN ${isProtected("OLD")} ${refuse};
  CREATE TRIGGER entries_no_delete BEFORE DELETE ON entries WHEN ${isProtected("OLD")} ${refuse};
  CREATE TRIGGER entries_in_order BEFORE INSERT ON entries WHEN NEW.id - 1 != (
    SELECT max(id) FROM entries WHERE id BETWEEN NEW.id >> 32 << 32 AND NEW.id | 0xffffffff) ${refuse};
  CREATE TRIGGER epochs_go_up BEFORE UPDATE OF epoch ON streams WHEN NEW.epoch <= OLD.epoch ${refuse};
  PRAGMA user_version = ${formatVersion};`;

/** The SQL for the id of the entry at position `@seq` of the stream `@key`. */
export const entryId = "((@key << 32) | @seq)";

/** The SQL that is true if `column` is the id of an entry after position `@seq` of the stream `@key`. */
export function isAfter(column: string): string {
  return `${column} > ${entryId} AND ${column} < ((@key + 1) << 32)`;
}

export function createSchema(handle: DatabaseHandle): void {
  handle.db.exec(schema);
}

/** Returns 0 if the file's creator has not made its first commit. Throws if the format is unknown. */
export function formatOf(handle: DatabaseHandle, file: string): number {
  const version = handle.value<number>("PRAGMA user_version") ?? 0;
  if (version < 0 || version > formatVersion) throw new UnknownFormat(file, version);
  return version;
}
