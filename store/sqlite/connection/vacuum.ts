// Writes a SQLite file again with only what it holds now. SQLite leaves deleted rows in free pages,
// in the unused parts of other pages and in the WAL, and even its `secure_delete` misses some of
// them. The work runs in a thread, because it takes as long as a copy of the file.
import { once } from "node:events";
import { createRequire } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";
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
    db.pragma("busy_timeout = 20");
    reply = { busy: db.pragma("wal_checkpoint(TRUNCATE)", { simple: true }) };
  } catch ({ code, message }) {
    reply = { failure: { code, message } };
  }
  db?.close();
  parentPort.postMessage(reply);`;

type Reply = { busy?: number; failure?: { code: string; message: string } };

/** Writers get the file for this long between two tries to empty its WAL. */
const retryMs = 500;
const maxTries = 600;

/**
 * Runs the statements in `prepare`, vacuums the file, and empties its WAL. The WAL cannot be emptied
 * while a backup reads it, so that step is made up to `tries` times.
 */
export async function vacuum(
  connection: WriteConnection,
  prepare: string,
  tries = maxTries,
): Promise<void> {
  const sql = `PRAGMA synchronous = FULL; ${prepare} PRAGMA auto_vacuum = INCREMENTAL; VACUUM;`;
  for (let tried = 1; !(await runInThread(connection, tried === 1 ? sql : "")); tried += 1) {
    if (tried >= tries) throw busyError();
    await sleep(retryMs);
  }
}

/** Resolves to whether the WAL was emptied. */
async function runInThread(connection: WriteConnection, sql: string): Promise<boolean> {
  const { Worker } = await import("node:worker_threads");
  const sqlite = createRequire(import.meta.url).resolve("better-sqlite3");
  return connection.exclusively(async () => {
    const workerData = { sqlite, file: connection.file, sql };
    const thread = new Worker(threadCode, { eval: true, execArgv: [], workerData });
    const [{ busy, failure }] = (await once(thread, "message")) as [Reply];
    if (failure) throw Object.assign(new Error(failure.message), failure);
    return !busy;
  });
}
