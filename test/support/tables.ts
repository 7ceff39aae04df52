// Reaches into a home's SQLite files as another program would.
import { rmSync } from "node:fs";
import Database from "better-sqlite3";
import { Layout } from "../../store/sqlite/layout.ts";

/** Returns the SQLite file that holds a stream. */
export const tableFile = (home, name, kind = "session") =>
  new Layout(home).filesOf({ kind, name }).table;

/** Returns ids of other sessions that share this one's file. */
export function neighboursOf(session, count = 1) {
  const names = Array.from({ length: 20 * count }, (_, n) => `n${n}`);
  return names.filter((name) => tableFile("", name) === tableFile("", session)).slice(0, count);
}

export function withDatabase(file, use) {
  const db = new Database(file);
  try {
    return use(db);
  } finally {
    db.close();
  }
}

/** Returns a session's stored lines. */
export function linesIn(db, session) {
  const sql = "SELECT line FROM entries JOIN streams ON key = id >> 32 WHERE name = ? ORDER BY id";
  return db.prepare(sql).pluck().all(session);
}

export async function readAll(transcript, stream, after = 0) {
  const entries = [];
  for await (const page of transcript.read(stream, after)) entries.push(...page);
  return entries;
}

/** Deletes a session's rows and its mirror, with no record of a removal. */
export function loseSession(app, session) {
  rmSync(app.mirrorFile(session));
  withDatabase(tableFile(app.home, session), (db) => {
    const key = db.prepare("DELETE FROM streams WHERE name = ? RETURNING key").pluck().get(session);
    db.exec(
      `DELETE FROM entries WHERE id >> 32 = ${key}; DELETE FROM summaries WHERE stream = ${key}`,
    );
  });
}
