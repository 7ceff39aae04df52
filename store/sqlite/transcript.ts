// The `Transcript` of a single machine. Each stream is a SQLite table, a JSONL mirror of it and a
// high-water mark. An append is one transaction that also checks the writer's epoch, and every read
// first checks that the table has not gone back in time.
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { LogosError } from "../../protocol/errors.ts";
import { type Json, jsonLine } from "../../protocol/json.ts";
import { streamNamePattern } from "../../protocol/names.ts";
import { syncFolder } from "../home/folder-sync.ts";
import { leaveNotice } from "../home/notices.ts";
import { assertOwner } from "../home/owner.ts";
import { assertNotNewer, UnknownFormat } from "../stream/format.ts";
import { reading, storing } from "../stream/storage-error.ts";
import {
  type Attachments,
  alreadyExists,
  type Body,
  checkStream,
  describeStream,
  type Entry,
  headerOf,
  type Stream,
  type StreamKind,
  stamp,
  streamKinds,
  type Transcript,
  takenOver,
  type Writer,
} from "../stream/transcript.ts";
import type { Durability } from "./connection.ts";
import { HighWaterWriter } from "./high-water.ts";
import { copiesSetAside, extendMirror, mirrorHeader, mirrorSize, repairMirror } from "./mirror.ts";
import {
  assertNeverExisted,
  mayBeBehind,
  readCommitEvidence,
  recoverFromMirror,
  type StreamFiles,
} from "./recovery.ts";
import { type MirrorPosition, readTable, type Table, WritableTable } from "./table.ts";

const highWaterFolder = "high-water";

export class SqliteTranscript implements Transcript {
  readonly #home: string;
  readonly #durability: Durability;

  constructor(home: string, durability: Durability = "synced") {
    this.#home = home;
    this.#durability = durability;
  }

  /** A stream that has only its mirror left is listed too, so that its loss is reported. */
  async list(kind: StreamKind): Promise<string[]> {
    const folder = this.folderOf(kind);
    // A folder that cannot be read is an error, and does not count as empty.
    const files = reading(folder, () =>
      statSync(folder, { throwIfNoEntry: false }) ? readdirSync(folder) : [],
    );
    const names = files.flatMap((file) => /^(.+)\.(?:sqlite|jsonl)$/.exec(file)?.[1] ?? []);
    return [...new Set(names)].filter((name) => streamNamePattern.test(name)).sort();
  }

  async has(stream: Stream): Promise<boolean> {
    return this.#read(stream, () => true) ?? false;
  }

  /** Closes the file between pages, because user code may run then. */
  async *read(stream: Stream, after = 0): AsyncIterable<Entry[]> {
    for (let from = after; ; ) {
      const page = this.#read(stream, (table) => ({
        entries: table.page(from).map(({ line }): Entry => JSON.parse(line)),
        lastSeq: table.last().seq,
      }));
      if (!page?.entries.length) return;
      from += page.entries.length;
      yield page.entries;
      if (from >= page.lastSeq) return;
    }
  }

  async last(stream: Stream): Promise<Entry | undefined> {
    return this.#read(stream, (table) => {
      const line = table.line(table.last().seq);
      return line && JSON.parse(line);
    });
  }

  async claim(stream: Stream): Promise<Writer> {
    const files = this.#filesToChange(stream);
    // Look for the mark before the table. It is written after the table, so a stream that another
    // process is creating is not taken for a lost one.
    const hadStream = files.highWater !== undefined && existsSync(files.highWater);
    // This read also refuses a table that is lost, behind or in a later format, before anything is
    // written.
    const exists = this.#read(stream, () => true);
    if (!exists && hadStream) assertNeverExisted(stream, files);
    const writable = this.#openToWrite(files);
    try {
      const claimed = writable.write(
        (table) => {
          if (table.exists(files.table)) table.grant(table.epoch() + 1);
          else this.#create(files, table, stamp([headerOf(stream)], 0, 1));
          return { epoch: table.epoch(), ...table.last() };
        },
        (table, { epoch }) => table.exists(files.table) && table.epoch() >= epoch,
      );
      return new SqliteWriter(stream, files, writable, claimed);
    } catch (error) {
      writable.close();
      throw error;
    }
  }

  async restore(stream: Stream, entries: Entry[], attach: [string, Json][] = []): Promise<void> {
    const files = this.#filesToChange(stream);
    if (readTable(files.table, () => true)) throw alreadyExists(stream);
    const writable = this.#openToWrite(files);
    try {
      writable.write(
        (table) => {
          if (table.exists(files.table)) throw alreadyExists(stream);
          this.#create(files, table, entries);
          for (const [key, value] of attach) table.attach(key, JSON.stringify(value));
        },
        (table) => table.exists(files.table),
      );
      storing(files.mirror, () => {
        // Keep the old mirror. It may be the file being imported, or the only copy of its entries.
        if (mirrorSize(files.mirror) > 0)
          renameSync(files.mirror, `${files.mirror}.${Date.now()}.old`);
        repairMirror(files.mirror, (after) => writable.read((table) => table.page(after)));
      });
      if (files.highWater !== undefined) {
        const highWater = new HighWaterWriter(files.highWater);
        highWater.write(writable.read((table) => table.last()));
        highWater.close();
      }
    } finally {
      writable.close();
    }
  }

  async remove(stream: Stream): Promise<void> {
    const { table, mirror, highWater } = this.#filesToChange(stream);
    try {
      readTable(table, () => {});
    } catch (error) {
      // A table that is only damaged may be removed.
      if (error instanceof UnknownFormat) throw error;
    }
    const copies = reading(dirname(mirror), () => copiesSetAside(mirror));
    // Delete the table last. A mark or a mirror that outlived it would be reported as a loss.
    for (const file of [...copies, highWater, mirror, table, `${table}-wal`, `${table}-shm`])
      if (file !== undefined) storing(file, () => rmSync(file, { force: true }));
    this.#sync([dirname(table)]);
  }

  async repair(stream: Stream): Promise<boolean> {
    const files = this.#filesToChange(stream);
    const bytes = reading(files.mirror, () => mirrorSize(files.mirror));
    // This read also truncates a mirror that is longer than the table.
    const end = this.#read(stream, (table) => table.last().end);
    if (end === undefined) return false;
    return this.#repairMirror(files) || bytes > end;
  }

  async close(): Promise<void> {}

  /** Returns all of a stream's attachments, for `migrateToCluster`. */
  attachments(stream: Stream): [string, Json][] {
    const parse = ([key, value]: [string, string]): [string, Json] => [key, JSON.parse(value)];
    return this.#read(stream, (table) => table.attachments().map(parse)) ?? [];
  }

  folderOf(kind: StreamKind): string {
    return join(this.#home, kind === "assembly" ? kind : `${kind}s`);
  }

  /** Returns every folder that holds streams' files. */
  folders(): string[] {
    return [...streamKinds.map((kind) => this.folderOf(kind)), join(this.#home, highWaterFolder)];
  }

  #files(stream: Stream): StreamFiles {
    const { kind, name } = checkStream(stream);
    const base = join(this.folderOf(kind), name);
    const highWater =
      kind === "event" ? undefined : join(this.#home, highWaterFolder, `${kind}-${name}`);
    return { table: `${base}.sqlite`, mirror: `${base}.jsonl`, highWater };
  }

  /**
   * Returns a stream's files. Throws if they are in a later format, or belong to another stream.
   */
  #filesToChange(stream: Stream): StreamFiles {
    const files = this.#files(stream);
    const header = mirrorHeader(files.mirror);
    assertNotNewer(header, files.mirror);
    // On macOS and Windows, two names that differ only in case are one file.
    const owner = { ...stream, name: String(header?.name ?? stream.name) };
    const differsOnlyInCase =
      owner.name !== stream.name && owner.name.toLowerCase() === stream.name.toLowerCase();
    if (!differsOnlyInCase || !existsSync(this.#files(owner).table)) return files;
    const other = describeStream(owner);
    const message = `This disk cannot tell "${stream.name}" from the ${other}. Choose another name.`;
    throw new LogosError("bad_usage", message);
  }

  /**
   * Runs `work` on a stream's table, or returns undefined if there is no such stream. A table that
   * is behind is first repaired, or refused.
   */
  #read<T>(stream: Stream, work: (table: Table) => T, mayRecover = true): T | undefined {
    const files = this.#files(stream);
    const evidence = reading(files.mirror, () => readCommitEvidence(files));
    const found = readTable(files.table, (table) =>
      mayRecover && mayBeBehind(table, evidence) ? "behind" : { result: work(table) },
    );
    if (found === "behind") {
      this.#recover(stream);
      return this.#read(stream, work, false);
    }
    // Check the mirror again, because the stream may have been removed meanwhile.
    if (found || evidence.mirrorBytes === 0 || !existsSync(files.mirror)) return found?.result;
    assertNotNewer(mirrorHeader(files.mirror), files.mirror);
    throw new LogosError(
      "bad_transcript",
      `The table of ${describeStream(stream)} is lost, but its mirror is not. ` +
        `Restore it with: logos import ${JSON.stringify(files.mirror)}`,
    );
  }

  #recover(stream: Stream): void {
    const files = this.#filesToChange(stream);
    // Complete the mirror first. After a refusal the user imports it, so it must have all that the
    // table has.
    const end = readTable(files.table, (table) => table.last().end) ?? 0;
    if (mirrorSize(files.mirror) < end) this.#repairMirror(files);
    const writable = this.#openToWrite(files);
    try {
      const notice = writable.write(
        (table) =>
          table.exists(files.table) ? recoverFromMirror(stream, files, table) : undefined,
        (table) => !mayBeBehind(table, readCommitEvidence(files)),
      );
      if (notice !== undefined) storing(this.#home, () => leaveNotice(this.#home, notice));
      // Compare the contents too. A mirror that was truncated to the table's length looks right,
      // whatever is in it.
      this.#repairMirror(files);
    } finally {
      writable.close();
    }
  }

  #repairMirror({ table, mirror }: StreamFiles): boolean {
    if (!existsSync(mirror)) assertOwner(this.#home);
    const pageAfter = (seq: number) => readTable(table, (open) => open.page(seq)) ?? [];
    return storing(mirror, () => repairMirror(mirror, pageAfter));
  }

  /** Creates a stream. This runs in the table's first transaction, so only one process does it. */
  #create(files: StreamFiles, table: Table, entries: Entry[]): void {
    const folders = [this.#home, dirname(this.#home)];
    if (files.highWater !== undefined && existsSync(files.highWater)) {
      rmSync(files.highWater, { force: true });
      folders.push(dirname(files.highWater));
    }
    // SQLite syncs the folder that the table is in, but not the folders above, which may be new.
    this.#sync(folders);
    table.create(entries);
  }

  #sync(folders: string[]): void {
    if (this.#durability !== "synced") return;
    for (const folder of folders) storing(folder, () => syncFolder(folder));
  }

  #openToWrite(files: StreamFiles): WritableTable {
    assertOwner(this.#home);
    const folder = dirname(files.table);
    storing(folder, () => mkdirSync(folder, { recursive: true, mode: 0o700 }));
    return new WritableTable(files.table, this.#durability);
  }
}

class SqliteWriter implements Writer {
  readonly epoch: number;
  readonly #stream: Stream;
  readonly #files: StreamFiles;
  readonly #table: WritableTable;
  readonly #highWater: HighWaterWriter | undefined;
  /** The position of the last entry that this writer knows to be committed. */
  #position: number;

  constructor(
    stream: Stream,
    files: StreamFiles,
    table: WritableTable,
    { epoch, seq, end }: MirrorPosition & { epoch: number },
  ) {
    this.epoch = epoch;
    this.#stream = stream;
    this.#files = files;
    this.#table = table;
    this.#position = seq;
    this.#highWater =
      files.highWater === undefined ? undefined : new HighWaterWriter(files.highWater);
    this.#highWater?.write({ seq, end });
    this.#updateMirror(() => mirrorSize(files.mirror) === end);
  }

  async append<B extends Body>(bodies: B[], attachments: Attachments = {}): Promise<Entry<B>[]> {
    const { release = [], attach = [] } = attachments;
    const attached = new Map(attach.map(([key, value]) => [key, JSON.stringify(value)]));
    const { entries, lines, start, last } = this.#table.write(
      (table) => {
        const { seq } = table.last();
        if (seq < this.#position) throw this.#wentBack();
        if (table.epoch() !== this.epoch) throw takenOver(this.#stream);
        for (const key of release) table.release(key);
        for (const [key, value] of attached) table.attach(key, value);
        const entries = stamp(bodies, seq, this.epoch);
        const lines = entries.map(jsonLine);
        return { entries, lines, start: table.insert(lines), last: table.last() };
      },
      (table, { lines, last }) => {
        if (lines.length > 0) return table.line(last.seq) === lines.at(-1);
        const keys = [...release, ...attached.keys()];
        return keys.every((key) => table.attachment(key) === attached.get(key));
      },
    );
    this.#position = last.seq;
    this.#highWater?.write(last);
    this.#updateMirror(() => extendMirror(this.#files.mirror, start, lines));
    return entries;
  }

  async attachment(key: string): Promise<Json | undefined> {
    return this.#table.read((table) => {
      const value = table.attachment(key);
      return value === undefined ? undefined : JSON.parse(value);
    });
  }

  async close(): Promise<void> {
    this.#highWater?.close();
    this.#table.close();
  }

  #wentBack(): LogosError {
    const cause = `${this.#files.table} lost entries while it was open, as when its -wal file is removed.`;
    return new LogosError("fenced", `${cause} Restart Logos, which recovers them from the mirror.`);
  }

  /** Repairs the mirror, unless `bringUpToDate` returns true. */
  #updateMirror(bringUpToDate: () => boolean): void {
    try {
      if (!bringUpToDate())
        repairMirror(this.#files.mirror, (after) => this.#table.read((table) => table.page(after)));
    } catch {
      // The commit stands whatever becomes of the mirror, and the next append repairs it.
    }
  }
}
