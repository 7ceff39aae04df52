// Opens a home's SQLite files, for `SqliteTranscript`, its writers and its index. A read finds a
// stream's rows in whichever format they are. A write first brings them to the present format.
import { copyFileSync, existsSync, mkdirSync, renameSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { messageOf, systemCode } from "../../protocol/errors.ts";
import { assertNotBackup } from "../home/backup-manifest.ts";
import { syncFolder } from "../home/folder-sync.ts";
import { assertOwner, otherOwnerOf } from "../home/owner.ts";
import { formatVersion, isDamage } from "../stream/format.ts";
import { reading, SharedFileDamaged, storageError, storing } from "../stream/storage-error.ts";
import type { StreamKind } from "../stream/transcript.ts";
import type { DatabaseHandle, Durability } from "./connection/handle.ts";
import { untilUnlocked } from "./connection/lock-wait.ts";
import { readDatabase } from "./connection/read.ts";
import { type Commit, WriteConnection } from "./connection/write-connection.ts";
import {
  type Layout,
  type SharedFile,
  type StreamFiles,
  sharedFileNumber,
  type TableFile,
} from "./layout.ts";
import { copySession, Format1Rows, upgradeInPlace, withClosedSession } from "./tables/format-1.ts";
import { resetIndex, setIndexState } from "./tables/index-tables.ts";
import { createSchema, formatOf } from "./tables/schema.ts";
import { type Rows, Table } from "./tables/table.ts";

/** Runs `work` on a file and its format. Resolves to undefined if the file has never been written. */
export function readTableFile<T>(
  file: string,
  work: (handle: DatabaseHandle, format: number) => T,
): Promise<T | undefined> {
  const ifWritten = (handle: DatabaseHandle): T | undefined => {
    const format = formatOf(handle, file);
    return format === 0 ? undefined : work(handle, format);
  };
  return untilUnlocked(file, () => reading(file, () => readDatabase(file, ifWritten)));
}

/** Runs `work` on a stream's rows, or resolves to undefined if it has none. `work` may run twice. */
export async function readRows<T>(
  files: StreamFiles,
  work: (rows: Rows) => T,
): Promise<{ result: T } | undefined> {
  const read = (): Promise<{ result: T } | undefined> =>
    readTableFile(files.table, (handle, format) => {
      const rows = format === 1 ? new Format1Rows(handle) : tableOf(handle, files);
      return rows && { result: work(rows) };
    }).catch((error) => {
      if (!files.shared || !/^SQLITE_(CORRUPT|NOTADB)/.test(systemCode(error.cause))) throw error;
      throw new SharedFileDamaged(error.code, error.message, { cause: error.cause });
    });
  const { formerTable } = files;
  if (formerTable === undefined || !existsSync(formerTable)) return read();
  const readFormer = (handle: DatabaseHandle) => ({ result: work(new Format1Rows(handle)) });
  // Another process may move the session to its shared file between the first two reads.
  return (await read()) ?? (await readTableFile(formerTable, readFormer)) ?? read();
}

export function tableOf(handle: DatabaseHandle, files: StreamFiles): Table | undefined {
  return Table.open(handle, nameInFile(files));
}

export function nameInFile({ shared, stream }: StreamFiles): string {
  return shared ? stream.name : "";
}

/** Commits through a connection, and explains any error. */
export function commitTo<T>(connection: WriteConnection, commit: Commit<T>): Promise<T> {
  return connection.commit(commit).catch((error) => {
    throw storageError(error, connection.file);
  });
}

export function deleteDatabase(file: string): void {
  for (const each of [file, `${file}-wal`, `${file}-shm`])
    storing(each, () => rmSync(each, { force: true }));
}

/** Moves a damaged SQLite file into a new folder under the home's `damaged/`, and puts any `replacement` in its place. */
export function setDatabaseAside({ home }: Layout, file: string, replacement?: string): void {
  const folder = join(home, "damaged", `${Date.now()}`);
  const aside = (each: string): string => join(folder, basename(each));
  storing(folder, () => {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    // The file is copied and then replaced, so that no kill leaves its streams with neither.
    if (replacement) copyFileSync(file, aside(file));
    // A WAL that was left behind would be taken for the next file's.
    for (const each of [`${file}-shm`, `${file}-wal`].filter(existsSync))
      renameSync(each, aside(each));
    renameSync(replacement ?? file, replacement ? file : aside(file));
    syncFolder(dirname(file));
  });
}

/** Makes way for a stream whose own file is too damaged to read. A shared file is never set aside here. */
export async function setAsideIfUnreadable(layout: Layout, files: StreamFiles): Promise<void> {
  const own = files.formerTable ?? files.table;
  const check = (handle: DatabaseHandle): unknown => handle.value("PRAGMA integrity_check(1)");
  const found = await readTableFile(own, check).catch((error) =>
    isDamage(error) ? error : Promise.reject(error),
  );
  if ((found ?? "ok") !== "ok") setDatabaseAside(layout, own);
}

/** Has SQLite check each of a home's files, and returns those that are damaged. */
export async function damagedFiles(layout: Layout): Promise<(TableFile & { error: string })[]> {
  const damaged: (TableFile & { error: string })[] = [];
  for (const file of layout.tableFiles()) {
    const check = (handle: DatabaseHandle): string | undefined => {
      const found = handle.value<string>("PRAGMA integrity_check(1)");
      return found === "ok"
        ? undefined
        : `${file.table} is damaged (${found?.split("\n").at(-1)}).`;
    };
    const error = await readTableFile(file.table, check).catch((cause) =>
      isDamage(cause) ? messageOf(cause) : undefined,
    );
    if (error) damaged.push({ ...file, error });
  }
  return damaged;
}

export interface TableFilesOptions {
  /** Allows writing to a backup, or to a home that is being restored. */
  mayWriteBackup?: boolean;
  /** The process is part of a running system, and reads often enough to keep the shared files open. */
  readsOften?: boolean;
}

export class TableFiles {
  readonly layout: Layout;
  readonly durability: Durability;
  /** Shared files stay open, because the last process to close one has to copy its WAL into it. */
  readonly #keptOpen = new Map<string, WriteConnection>();
  readonly #options: TableFilesOptions;

  constructor(layout: Layout, durability: Durability, options: TableFilesOptions) {
    this.#options = options;
    this.layout = layout;
    this.durability = durability;
  }

  /** Opens a stream's file for writing, and creates it if need be. The caller must release it. */
  async openToWrite(files: StreamFiles): Promise<WriteConnection> {
    const connection = await this.#open(files.table, files.stream.kind, files.shared);
    try {
      const { formerTable } = files;
      if (formerTable !== undefined && existsSync(formerTable))
        await this.#moveSession(connection, files.stream.name, formerTable);
      return connection;
    } catch (error) {
      connection.release();
      throw error;
    }
  }

  openShared(shared: SharedFile): Promise<WriteConnection> {
    return this.#open(shared.table, "session", shared);
  }

  /** Keeps a shared file open if that is wanted and possible. Otherwise each read opens it. */
  keepOpenToRead({ table: file }: SharedFile): void {
    if (!this.#options.readsOften || this.#keptOpen.has(file) || !existsSync(file)) return;
    if (otherOwnerOf(this.layout.home) !== undefined) return;
    let connection: WriteConnection | undefined;
    try {
      if (readDatabase(file, (handle) => formatOf(handle, file)) !== formatVersion) return;
      connection = WriteConnection.acquire(file, true);
      connection.connect();
      this.#keptOpen.set(file, connection);
    } catch {
      // The read that follows meets any lasting error again, and reports it.
      connection?.release();
    }
  }

  /** Makes one commit to a stream's file. */
  async commit<T>(
    files: StreamFiles,
    commit: Omit<Commit<T>, "durability">,
    durability = this.durability,
  ): Promise<T> {
    const connection = await this.openToWrite(files);
    return commitTo(connection, { ...commit, durability }).finally(() => connection.release());
  }

  /** Whether the first release can still run on this home. Only a write may put an end to that. */
  async isInFormat1(): Promise<boolean> {
    const format = await readTableFile(this.#assemblyTable, (_, found) => found).catch((error) => {
      if (!isDamage(error)) throw error;
    });
    return format === 1;
  }

  assertWritable(): void {
    assertOwner(this.layout.home);
    if (!this.#options.mayWriteBackup) assertNotBackup(this.layout.home);
  }

  syncFolders(folders: string[]): void {
    if (this.durability !== "synced") return;
    for (const folder of new Set(folders)) storing(folder, () => syncFolder(folder));
  }

  /**
   * The last process to close a shared file copies its WAL into it, and deletes the WAL. Processes
   * that end together each leave that to another, so any file that has a WAL is opened once more.
   */
  close(): void {
    for (const shared of this.layout.sharedFiles)
      if (existsSync(`${shared.table}-wal`)) this.keepOpenToRead(shared);
    for (const connection of this.#keptOpen.values()) connection.release();
    this.#keptOpen.clear();
  }

  get #assemblyTable(): string {
    return this.layout.filesOf({ kind: "assembly", name: "main" }).table;
  }

  async #open(file: string, kind: StreamKind, shared?: SharedFile): Promise<WriteConnection> {
    const kept = this.#keptOpen.get(file);
    if (kept?.isInPlace()) return kept.share();
    this.assertWritable();
    const format = await readTableFile(file, (_, found) => found);
    // The assembly is upgraded before anything else, so that the first release refuses the whole home.
    if (format !== formatVersion && file !== this.#assemblyTable && (await this.isInFormat1()))
      (await this.#open(this.#assemblyTable, "assembly")).release();
    const connection = storing(file, () => {
      mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
      return WriteConnection.acquire(file, shared !== undefined);
    });
    try {
      if (format !== formatVersion) {
        const work = (handle: DatabaseHandle): void => this.#prepare(handle, file, kind, shared);
        await commitTo(connection, { durability: format ? "synced" : this.durability, work });
      }
    } catch (error) {
      connection.release();
      throw error;
    }
    if (!shared) return connection;
    this.#keptOpen.get(file)?.release();
    this.#keptOpen.set(file, connection);
    return connection.share();
  }

  /** Creates or upgrades a file's tables. This runs in a transaction, so only one process does it. */
  #prepare(handle: DatabaseHandle, file: string, kind: StreamKind, shared?: SharedFile): void {
    const format = formatOf(handle, file);
    if (format === formatVersion) return;
    const { home } = this.layout;
    // SQLite syncs the folder that the file is in, but not the folders above, which may be new.
    this.syncFolders([home, dirname(home)]);
    if (format === 1) upgradeInPlace(handle);
    else createSchema(handle);
    resetIndex(handle, kind);
    const belongs = (name: string): boolean => sharedFileNumber(name) === shared?.number;
    if (shared && !this.layout.namesOnDisk(kind).some(belongs))
      setIndexState(handle, { changes: 0, isComplete: 1 });
  }

  /** Moves a session from its own file to its shared one. The copy is synced before the file goes. */
  async #moveSession(connection: WriteConnection, name: string, file: string): Promise<void> {
    const copy = (rows: Format1Rows, handle: DatabaseHandle): boolean => {
      const table = Table.open(handle, name);
      if (!table) copySession(rows, handle, name);
      const { seq } = rows.last();
      return !table || table.line(seq) === rows.line(seq);
    };
    const isCopied = await commitTo(connection, {
      durability: "synced",
      // The file is read inside the transaction, so that a removal cannot come between.
      work: (handle) =>
        !existsSync(file) ||
        storing(file, () => withClosedSession(file, (rows) => copy(rows, handle)) ?? true),
    });
    // A file that was put back beside another session of the same name is kept, and is not used.
    if (!isCopied) storing(file, () => renameSync(file, `${file}.${Date.now()}.old`));
    deleteDatabase(file);
  }
}
