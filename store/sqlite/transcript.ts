// The `Transcript` of a single machine. Each stream has rows in a SQLite file, a JSONL mirror of them
// and a high-water mark. Every read first checks that the rows have not gone back in time.
import { existsSync, renameSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { isBackup } from "../home/backup-manifest.ts";
import { leaveNotice } from "../home/notices.ts";
import { assertOwner } from "../home/owner.ts";
import { keepReserve } from "../home/reserve.ts";
import { type TagQuery, withTag } from "../index/tags.ts";
import { assertNotNewer } from "../stream/format.ts";
import { type StoredEntry, storedLine, withLargeValues } from "../stream/large-values.ts";
import { reading, storageError, storing } from "../stream/storage-error.ts";
import {
  alreadyExists,
  describeStream,
  type Entry,
  headerOf,
  type RestoreOptions,
  type Stream,
  type StreamKind,
  stamp,
  type Transcript,
  type Writer,
} from "../stream/transcript.ts";
import { Blobs } from "./blobs.ts";
import type { DatabaseHandle, Durability } from "./connection/handle.ts";
import { IndexKeeper } from "./index-keeper.ts";
import { Layout, type StreamFiles } from "./layout.ts";
import { writeHighWater } from "./mirror/high-water.ts";
import {
  holdsOtherThan,
  mirrorHeader,
  mirrorSize,
  repairMirror,
  writeMirror,
} from "./mirror/mirror.ts";
import {
  assertNeverExisted,
  mayBeBehind,
  readCommitEvidence,
  recoverFromMirror,
} from "./mirror/recovery.ts";
import { removeStreams, scrubFiles } from "./removal.ts";
import { SqliteSummaryIndex } from "./summary-index.ts";
import {
  commitTo,
  nameInFile,
  readRows,
  setAsideIfUnreadable,
  TableFiles,
  type TableFilesOptions,
  tableOf,
} from "./table-files.ts";
import { hasIndex, taggedPositions } from "./tables/index-tables.ts";
import { type MirrorPosition, pageBytes, type Rows, Table, takePage } from "./tables/table.ts";
import { type Claim, SqliteWriter } from "./writer.ts";

export class SqliteTranscript implements Transcript {
  readonly layout: Layout;
  readonly index: SqliteSummaryIndex;
  readonly #tables: TableFiles;
  readonly #blobs: Blobs;

  constructor(home: string, durability: Durability = "synced", options: TableFilesOptions = {}) {
    this.layout = new Layout(home);
    this.#tables = new TableFiles(this.layout, durability, options);
    this.#blobs = new Blobs(this.layout.blobs);
    this.index = new SqliteSummaryIndex(this.#tables, this.#blobs);
  }

  /** A stream that has only its mirror left is listed too, so that its loss is reported. */
  async list(kind: StreamKind): Promise<string[]> {
    const onDisk = this.layout.namesOnDisk(kind);
    const stored = kind === "session" ? await this.index.storedNames() : [];
    return [...new Set([...onDisk, ...stored])].sort();
  }

  async has(stream: Stream): Promise<boolean> {
    return (await this.#read(stream, () => true)) ?? false;
  }

  /** Closes the file between pages, because user code may run then. */
  async *read(stream: Stream, after = 0): AsyncIterable<Entry[]> {
    for (let from = after; ; ) {
      const page = await this.#read(stream, (rows) => ({
        rows: rows.page(from),
        lastSeq: rows.last().seq,
      }));
      const last = page?.rows.at(-1);
      if (!page || !last) return;
      yield* this.#entriesOf(stream, page.rows);
      from = last.seq;
      if (from >= page.lastSeq) return;
    }
  }

  async *find(stream: Stream, query: TagQuery, after = 0): AsyncIterable<Entry[]> {
    const indexed = await this.#read(stream, (rows) =>
      rows instanceof Table && hasIndex(rows.handle, stream.kind)
        ? { positions: taggedPositions(rows, query, after), upTo: rows.indexedTo }
        : undefined,
    );
    const { positions = [], upTo = 0 } = indexed ?? {};
    for (let done = 0; done < positions.length; ) {
      const page = await this.#read(stream, (rows) => takePage(rowsAt(rows, positions, done)));
      if (!page) return;
      done += page.length;
      // A rewrite since the positions were read may have deleted an entry, or put another there.
      const present = page.filter(({ line }) => line !== "");
      yield* withTag(stream.kind, this.#entriesOf(stream, present), query);
    }
    yield* withTag(stream.kind, this.read(stream, Math.max(after, upTo)), query);
  }

  entry(stream: Stream, seq: number): Promise<Entry | undefined> {
    return this.#readEntry(stream, (rows) => rows.line(seq));
  }

  last(stream: Stream): Promise<Entry | undefined> {
    return this.#readEntry(stream, (rows) => rows.line(rows.last().seq));
  }

  checkpoint(stream: Stream): Promise<string | undefined> {
    return this.#read(stream, (rows) => (rows instanceof Table ? rows.checkpoint() : undefined));
  }

  async attachments(stream: Stream): Promise<[string, Json][]> {
    const parse = ([key, value]: [string, string]): [string, Json] => [key, JSON.parse(value)];
    return (await this.#read(stream, (rows) => rows.attachments().map(parse))) ?? [];
  }

  async claim(stream: Stream): Promise<Writer> {
    const files = this.#filesToChange(stream);
    // Look for the mark before the table. It is written after the table, so a stream that another
    // process is creating is not taken for a lost one.
    const hadStream = files.highWater !== undefined && existsSync(files.highWater);
    // This read also refuses a table that is lost, behind or in a later format, before anything is
    // written.
    if (!(await this.has(stream)) && hadStream) assertNeverExisted(stream, files);
    const [tables, blobs] = [this.#tables, this.#blobs];
    const connection = await tables.openToWrite(files);
    const work = (handle: DatabaseHandle): Claim => {
      const known = tableOf(handle, files);
      known?.grant(known.epoch + 1);
      const table = known ?? this.#create(handle, files, 1);
      const header = known ? undefined : JSON.stringify(stamp([headerOf(stream)], 0, 1)[0]);
      if (header) table.insert([header]);
      return { key: table.key, epoch: table.epoch, last: table.last(), header };
    };
    const isStored = (handle: DatabaseHandle, { epoch, header }: Claim): boolean => {
      const table = tableOf(handle, files);
      return !!table && table.epoch >= epoch && (!header || table.line(1) === header);
    };
    try {
      const claim = await commitTo(connection, { durability: tables.durability, work, isStored });
      if (stream.kind === "assembly") keepReserve(this.layout.home);
      return await SqliteWriter.open(files, claim, { tables, blobs, connection });
    } catch (error) {
      connection.release();
      throw error;
    }
  }

  async restore(
    stream: Stream,
    entries: Entry[],
    { attach = [], summary, replacesDamaged }: RestoreOptions = {},
  ): Promise<void> {
    const files = this.#filesToChange(stream);
    this.#tables.assertWritable();
    if (replacesDamaged) await setAsideIfUnreadable(this.layout, files);
    else if (await readRows(files, () => true)) throw alreadyExists(stream);
    const blobs = new Map<string, Buffer>();
    const lines = entries.map((entry) => storedLine(entry, blobs));
    const index = new IndexKeeper(files, this.#blobs);
    const work = (handle: DatabaseHandle): MirrorPosition => {
      const existing = tableOf(handle, files);
      if (existing && !replacesDamaged) throw alreadyExists(stream);
      if (existing) index.followRemoval(existing);
      existing?.remove();
      const table = this.#create(handle, files, entries.at(-1)?.epoch ?? 1);
      const last = table.insert(lines, (entries[0]?.seq ?? 1) - 1);
      for (const [key, value] of attach) table.attach(key, JSON.stringify(value));
      if (files.shared) index.recordChange(table, summary);
      else index.catchUp(table);
      return last;
    };
    const isStored = (handle: DatabaseHandle, { seq }: MirrorPosition): boolean =>
      tableOf(handle, files)?.line(seq) === lines.at(-1);
    const commit = (): Promise<MirrorPosition> => this.#tables.commit(files, { work, isStored });
    const hasOtherMirror = reading(files.mirror, () => holdsOtherThan(files.mirror, lines));
    const last = await this.#blobs.storeFor(blobs, this.#tables.durability, commit);
    index.markChange();
    // Keep the old mirror. It may be the file being imported, or the only copy of its entries.
    if (hasOtherMirror)
      storing(files.mirror, () => renameSync(files.mirror, `${files.mirror}.${Date.now()}.old`));
    storing(files.mirror, () => writeMirror(files.mirror, lines));
    if (files.highWater !== undefined) writeHighWater(files.highWater, last);
  }

  async remove(...streams: Stream[]): Promise<void> {
    const files = streams.map((stream) => this.#filesToChange(stream));
    await removeStreams(files, this.#tables, this.#blobs);
  }

  async scrub(...streams: Stream[]): Promise<void> {
    const files = streams.map((stream) => this.layout.filesOf(stream));
    await scrubFiles(files, this.#tables, this.#blobs);
  }

  async repair(stream: Stream): Promise<boolean> {
    const files = this.#filesToChange(stream);
    const bytes = reading(files.mirror, () => mirrorSize(files.mirror));
    // This read also truncates a mirror that is longer than the table.
    const end = await this.#read(stream, (rows) => rows.last().end);
    // A backup needs no mirrors.
    if (end === undefined || isBackup(this.layout.home)) return false;
    return (await this.#repairMirror(files)) || bytes > end;
  }

  isInFormat1(): Promise<boolean> {
    return this.#tables.isInFormat1();
  }

  async close(): Promise<void> {
    this.#tables.close();
  }

  /**
   * Returns a stream's files. Throws if they are in a later format, or belong to another stream.
   */
  #filesToChange(stream: Stream): StreamFiles {
    const files = this.layout.filesOf(stream);
    const header = existsSync(files.mirror) ? mirrorHeader(files.mirror) : undefined;
    assertNotNewer(header, files.mirror);
    // On macOS and Windows, two names that differ only in case are one file.
    const owner = { ...stream, name: String(header?.name ?? stream.name) };
    const differsOnlyInCase =
      owner.name !== stream.name && owner.name.toLowerCase() === stream.name.toLowerCase();
    if (!differsOnlyInCase || !existsSync(this.layout.filesOf(owner).mirror)) return files;
    const other = describeStream(owner);
    const message = `This disk cannot tell "${stream.name}" from the ${other}. Choose another name.`;
    throw new LogosError("bad_usage", message);
  }

  /**
   * Runs `work` on a stream's rows, or returns undefined if there is no such stream. Rows that are
   * behind are first repaired, or refused.
   */
  async #read<T>(
    stream: Stream,
    work: (rows: Rows) => T,
    mayRecover = true,
  ): Promise<T | undefined> {
    const files = this.layout.filesOf(stream);
    if (files.shared) this.#tables.keepOpenToRead(files.shared);
    const evidence = reading(files.mirror, () => readCommitEvidence(files));
    const found = await readRows(files, (rows) =>
      mayRecover && mayBeBehind(rows, evidence) ? undefined : { value: work(rows) },
    );
    if (found && !found.result) {
      await this.#recover(stream);
      return this.#read(stream, work, false);
    }
    // Check the mirror again, because the stream may have been removed meanwhile.
    if (found || evidence.mirrorBytes === 0 || !existsSync(files.mirror))
      return found?.result?.value;
    this.#filesToChange(stream);
    throw new LogosError(
      "bad_transcript",
      `The table of ${describeStream(stream)} is lost, but its mirror is not. ` +
        `Restore it with \`logos verify --repair\`, or with: logos import ${JSON.stringify(files.mirror)}`,
    );
  }

  async #readEntry(
    stream: Stream,
    lineIn: (rows: Rows) => string | undefined,
  ): Promise<Entry | undefined> {
    const line = await this.#read(stream, lineIn);
    for await (const [entry] of this.#entriesOf(stream, line === undefined ? [] : [{ line }]))
      return entry;
    return undefined;
  }

  /** Parses rows into whole entries. A page is cut short once its blobs have filled it. */
  async *#entriesOf(stream: Stream, rows: { line: string }[]): AsyncIterable<Entry[]> {
    const { table } = this.layout.filesOf(stream);
    let [page, bytes]: [Entry[], number] = [[], 0];
    for (const stored of reading(table, () =>
      rows.map(({ line }): StoredEntry => JSON.parse(line)),
    )) {
      try {
        page.push(withLargeValues(stored, (hash) => this.#blobs.text(hash)));
      } catch (error) {
        if (page.length > 0) yield page;
        // The blob may have gone with its stream, since the rows were read.
        if (!(await this.has(stream))) return;
        throw storageError(error, table, "read");
      }
      for (const blob of stored.blobs ?? []) bytes += blob.bytes;
      if (bytes < pageBytes) continue;
      yield page;
      [page, bytes] = [[], 0];
    }
    if (page.length > 0) yield page;
  }

  async #recover(stream: Stream): Promise<void> {
    const files = this.#filesToChange(stream);
    const { home } = this.layout;
    // Complete the mirror first. After a refusal the user imports it, so it must have all that the
    // table has.
    const end = (await readRows(files, (rows) => rows.last().end))?.result ?? 0;
    if (mirrorSize(files.mirror) < end) await this.#repairMirror(files);
    const index = new IndexKeeper(files, this.#blobs);
    const notice = await this.#tables.commit(files, {
      work: (handle) => {
        const table = tableOf(handle, files);
        const recovered = table && recoverFromMirror(stream, files, table);
        if (recovered) index.recordChange(table, undefined);
        return recovered;
      },
      isStored: (handle) => {
        const table = tableOf(handle, files);
        return !table || !mayBeBehind(table, readCommitEvidence(files));
      },
    });
    index.markChange();
    if (notice !== undefined) storing(home, () => leaveNotice(home, notice));
    // Compare the contents too. A mirror that was truncated to the table's length looks right,
    // whatever is in it.
    await this.#repairMirror(files);
  }

  async #repairMirror(files: StreamFiles): Promise<boolean> {
    if (!existsSync(files.mirror)) assertOwner(this.layout.home);
    const pageAfter = async (seq: number) =>
      (await readRows(files, (rows) => rows.page(seq)))?.result ?? [];
    const differed = await repairMirror(files.mirror, pageAfter).catch((error) => {
      throw storageError(error, files.mirror);
    });
    // The stream may have been removed meanwhile, and its mirror must not outlive it.
    if (differed && !(await readRows(files, () => true))) rmSync(files.mirror, { force: true });
    return differed;
  }

  /** Creates a stream with no entries, and deletes the mark of any earlier one with its name. */
  #create(handle: DatabaseHandle, files: StreamFiles, epoch: number): Table {
    if (files.highWater !== undefined && existsSync(files.highWater)) {
      rmSync(files.highWater, { force: true });
      this.#tables.syncFolders([dirname(files.highWater)]);
    }
    return Table.create(handle, nameInFile(files), epoch);
  }
}

/** Yields the rows at `positions`, from the index `from` on. A missing row has an empty line. */
function* rowsAt(rows: Rows, positions: number[], from: number): Iterable<{ line: string }> {
  for (const seq of positions.slice(from)) yield { line: rows.line(seq) ?? "" };
}
