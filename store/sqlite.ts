import { existsSync, mkdirSync, readdirSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { LogosError } from "../protocol/errors.ts";
import { type Json, jsonLine } from "../protocol/json.ts";
import { streamName } from "../protocol/names.ts";
import { refuseNewer, UnknownFormat } from "./format.ts";
import { extendMirror, mendMirror, mirrorHeader, mirrorSize } from "./mirror.ts";
import { sameFileAs } from "./same-file.ts";
import { type Durability, Table } from "./sqlite-table.ts";
import { storageError, storing } from "./storage-error.ts";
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
  type Transcript,
  takenOver,
  type Writer,
} from "./transcript.ts";

type Files = { table: string; mirror: string };

/** The transcript on one machine: a SQLite file and its JSONL mirror for each stream. */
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
    const files = existsSync(folder) ? storing(folder, () => readdirSync(folder)) : [];
    const names = files.flatMap((file) => /^(.+)\.(?:sqlite|jsonl)$/.exec(file)?.[1] ?? []);
    return [...new Set(names)].filter((name) => streamName.test(name)).sort();
  }

  async has(stream: Stream): Promise<boolean> {
    return this.#using(stream, () => true) ?? false;
  }

  async *read(stream: Stream, after = 0): AsyncIterable<Entry[]> {
    const table = this.#open(stream);
    if (!table) return;
    try {
      for (const page of table.pages(after)) yield page.map(({ line }) => JSON.parse(line));
    } catch (error) {
      throw storageError(error, this.#files(stream).table);
    } finally {
      table.close();
    }
  }

  async last(stream: Stream): Promise<Entry | undefined> {
    return this.#using(stream, (table) => {
      const [page] = table.pages(table.last().seq - 1);
      return page?.[0] && JSON.parse(page[0].line);
    });
  }

  async claim(stream: Stream): Promise<Writer> {
    const files = this.#filesToChange(stream);
    const table = this.#open(stream);
    return storing(files.table, () => {
      if (!table) {
        const created = this.#create(files, stamp([headerOf(stream)], 0, 1));
        return new SqliteWriter(stream, files, created, 1);
      }
      try {
        table.prepareToWrite(this.#durability);
        const epoch = table.locked(() => {
          table.grant(table.epoch() + 1);
          return table.epoch();
        });
        return new SqliteWriter(stream, files, table, epoch);
      } catch (error) {
        table.close();
        throw error;
      }
    });
  }

  async restore(stream: Stream, entries: Entry[], attach: [string, Json][] = []): Promise<void> {
    const files = this.#filesToChange(stream);
    storing(files.table, () => {
      const existing = Table.open(files.table);
      existing?.close();
      if (existing) throw alreadyExists(stream);
      const table = this.#create(files, entries, attach);
      try {
        // This may be the file being imported, or another that is the only copy of its entries.
        if (mirrorSize(files.mirror) > 0)
          renameSync(files.mirror, `${files.mirror}.${Date.now()}.old`);
        mendMirror(files.mirror, table);
      } finally {
        table.close();
      }
    });
  }

  async remove(stream: Stream): Promise<void> {
    const { table, mirror } = this.#filesToChange(stream);
    try {
      Table.open(table)?.close();
    } catch (error) {
      // One that is only damaged may go.
      if (error instanceof UnknownFormat) throw error;
    }
    // The mirror first: one that outlived its table would be reported as a loss.
    const files = [mirror, table, `${table}-wal`, `${table}-shm`];
    for (const file of files) storing(file, () => rmSync(file, { force: true }));
  }

  async mend(stream: Stream): Promise<boolean> {
    const { mirror } = this.#filesToChange(stream);
    return (
      this.#using(stream, (table) => storing(mirror, () => mendMirror(mirror, table))) ?? false
    );
  }

  async close(): Promise<void> {}

  /** All that a stream has, for moving it. */
  attachments(stream: Stream): [string, Json][] {
    const parse = ([key, value]: [string, string]): [string, Json] => [key, JSON.parse(value)];
    return this.#using(stream, (table) => table.attachments().map(parse)) ?? [];
  }

  folderOf(kind: StreamKind): string {
    return join(this.#home, kind === "assembly" ? kind : `${kind}s`);
  }

  #files(stream: Stream): Files {
    const { kind, name } = checkStream(stream);
    const base = join(this.folderOf(kind), name);
    return { table: `${base}.sqlite`, mirror: `${base}.jsonl` };
  }

  /** Throws if they are not this version's to change, or not this stream's. */
  #filesToChange(stream: Stream): Files {
    const files = this.#files(stream);
    const header = mirrorHeader(files.mirror);
    refuseNewer(header, files.mirror);
    // On macOS and Windows, two names that differ only in case are one file.
    const owner = { ...stream, name: String(header?.name ?? stream.name) };
    const alike =
      owner.name !== stream.name && owner.name.toLowerCase() === stream.name.toLowerCase();
    if (!alike || !existsSync(this.#files(owner).table)) return files;
    const other = describeStream(owner);
    const message = `This disk cannot tell "${stream.name}" from the ${other}. Choose another name.`;
    throw new LogosError("bad_usage", message);
  }

  /** Undefined if there is no such stream. */
  #using<T>(stream: Stream, use: (table: Table) => T): T | undefined {
    const table = this.#open(stream);
    try {
      return table && storing(this.#files(stream).table, () => use(table));
    } finally {
      table?.close();
    }
  }

  #open(stream: Stream): Table | undefined {
    const files = this.#files(stream);
    // Looked at first: a mirror is written after its table, so this cannot see one being made.
    const mirrored = storing(files.mirror, () => mirrorSize(files.mirror)) > 0;
    const table = storing(files.table, () => Table.open(files.table));
    if (table || !mirrored) return table;
    refuseNewer(mirrorHeader(files.mirror), files.mirror);
    throw new LogosError(
      "bad_transcript",
      `The table of ${describeStream(stream)} is lost, but its mirror is not. ` +
        `Restore it with: logos import ${JSON.stringify(files.mirror)}`,
    );
  }

  #create(files: Files, entries: Entry[], attach: [string, Json][] = []): Table {
    mkdirSync(dirname(files.table), { recursive: true, mode: 0o700 });
    return Table.create(files.table, this.#durability, (table) => {
      table.grant(entries.at(-1)?.epoch ?? 1);
      table.insert(entries.map(jsonLine));
      for (const [key, value] of attach) table.attach(key, JSON.stringify(value));
    });
  }
}

class SqliteWriter implements Writer {
  readonly epoch: number;
  readonly #stream: Stream;
  readonly #files: Files;
  readonly #table: Table;
  readonly #inPlace: () => boolean;

  constructor(stream: Stream, files: Files, table: Table, epoch: number) {
    this.epoch = epoch;
    this.#stream = stream;
    this.#files = files;
    this.#table = table;
    this.#inPlace = sameFileAs(files.table);
    this.#mirror(() => mirrorSize(files.mirror) === table.last().end);
  }

  async append<B extends Body>(bodies: B[], attachments: Attachments = {}): Promise<Entry<B>[]> {
    const table = this.#table;
    // SQLite would go on committing to a file that nobody can open again.
    if (!this.#inPlace()) throw new LogosError("fenced", `${this.#files.table} was removed.`);
    const { entries, lines, start } = storing(this.#files.table, () =>
      table.locked(() => {
        if (table.epoch() !== this.epoch) throw takenOver(this.#stream);
        for (const key of attachments.release ?? []) table.release(key);
        for (const [key, value] of attachments.attach ?? [])
          table.attach(key, JSON.stringify(value));
        const entries = stamp(bodies, table.last().seq, this.epoch);
        const lines = entries.map(jsonLine);
        return { entries, lines, start: table.insert(lines) };
      }),
    );
    this.#mirror(() => extendMirror(this.#files.mirror, start, lines));
    return entries;
  }

  async attachment(key: string): Promise<Json | undefined> {
    const value = storing(this.#files.table, () => this.#table.attachment(key));
    return value === undefined ? undefined : JSON.parse(value);
  }

  async close(): Promise<void> {
    this.#table.close();
  }

  /** Mends the mirror unless `level` finds, or makes, it level with the table. */
  #mirror(level: () => boolean): void {
    try {
      if (!level()) mendMirror(this.#files.mirror, this.#table);
    } catch {
      // The commit stands whatever becomes of the mirror, and the next append mends it.
    }
  }
}
