// Writes a SQLite file again with only what it holds now. SQLite leaves deleted rows in free pages,
// in the unused parts of other pages and in the WAL, and even its `secure_delete` misses some of
// them. The work runs in a thread, because it takes as long as a copy of the file.
import { once } from "node:events";
import { createRequire } from "node:module";
import { busyError } from "./lock-wait.ts";
import type { WriteConnection } from "./write-connection.ts";

/** The thread's code is text, because a bundled program has no file to start it from. */
const threadCode = `
  const { parentPort, workerData: { sqlite, file, sql } } = require("node:worker_threads");
  let db;
  let reply;
  try {
    db = new (require(sqlite))(file, { fileMustExist: true, timeout: 2000 });
    db.exec(sql);
    reply = { busy: db.pragma("wal_checkpoint(TRUNCATE)", { simple: true }) };
  } catch ({ code, message }) {
    reply = { failure: { code, message } };
  }
  db?.close();
  parentPort.postMessage(reply);`;

type Reply = { busy?: number; failure?: { code: string; message: string } };

/** Runs the statements in `prepare`, vacuums the file, and empties its WAL. */
export async function vacuum(connection: WriteConnection, prepare: string): Promise<void> {
  const { Worker } = await import("node:worker_threads");
  const sqlite = createRequire(import.meta.url).resolve("better-sqlite3");
  let sql = `PRAGMA synchronous = FULL; ${prepare} PRAGMA auto_vacuum = INCREMENTAL; VACUUM;`;
  await connection.exclusively(async () => {
    const workerData = { sqlite, file: connection.file, sql };
    const thread = new Worker(threadCode, { eval: true, execArgv: [], workerData });
    const [{ busy, failure }] = (await once(thread, "message")) as [Reply];
    if (failure) throw Object.assign(new Error(failure.message), failure);
    // A reader still needs the WAL, so only its emptying is tried again.
    sql = "";
    if (busy) throw busyError();
  });
}
