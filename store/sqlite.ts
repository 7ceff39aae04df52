import { existsSync, mkdirSync, readdirSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { uniqueId } from "../protocol/call-id.ts";
import { LogosError } from "../protocol/errors.ts";
import { type Json, jsonLine } from "../protocol/json.ts";
import { streamName, streamNameRule } from "../protocol/names.ts";
import { extendMirror, mendMirror, mirrorSize } from "./mirror.ts";
import { sameFileAs } from "./same-file.ts";
import { type Durability, Table } from "./sqlite-table.ts";
import { storageError, storing } from "./storage-error.ts";
import {
  type Attachments,
  type Body,
  describeStream,
  type Entry,
  formatVersion,
  type Identity,
  type Stream,
  type StreamKind,
  stamp,
  type Transcript,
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
    const folder = this.#folder(kind);
    const files = existsSync(folder) ? readdirSync(folder) : [];
    const names = files.flatMap((file) => /^(.+)\.(?:sqlite|jsonl)$/.exec(file)?.[1] ?? []);
    return [...new Set(names)].filter((name) => streamName.test(name)).sort();
  }

  async has(stream: Stream): Promise<boolean> {
    const table = this.#open(stream);
    table?.close();
    return table !== undefined;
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
    const table = this.#open(stream);
    try {
      const [page] = table?.pages(table.last().seq - 1) ?? [];
      return page?.[0] && JSON.parse(page[0].line);
    } finally {
      table?.close();
    }
  }

  async claim(stream: Stream): Promise<Writer> {
    const files = this.#files(stream);
    const table = this.#open(stream);
    return storing(files.table, () => {
      if (!table) {
        const header: Identity = {
          type: "stream",
          format: formatVersion,
          id: uniqueId(),
          ...stream,
        };
        return new SqliteWriter(stream, files, this.#create(files, stamp([header], 0, 1)), 1);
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

  async restore(stream: Stream, entries: Entry[]): Promise<void> {
    const files = this.#files(stream);
    storing(files.table, () => {
      const existing = Table.open(files.table);
      existing?.close();
      if (existing) {
        throw new LogosError(
          "bad_usage",
          `The ${describeStream(stream)} already exists. Import it under another name with --as.`,
        );
      }
      const table = this.#create(files, entries);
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
    const { table, mirror } = this.#files(stream);
    // The mirror first: one that outlived its table would be reported as a loss.
    const files = [mirror, table, `${table}-wal`, `${table}-shm`];
    for (const file of files) storing(file, () => rmSync(file, { force: true }));
  }

  async mend(stream: Stream): Promise<boolean> {
    const table = this.#open(stream);
    const { mirror } = this.#files(stream);
    try {
      return table !== undefined && storing(mirror, () => mendMirror(mirror, table));
    } finally {
      table?.close();
    }
  }

  #folder(kind: StreamKind): string {
    return join(this.#home, kind === "assembly" ? kind : `${kind}s`);
  }

  #files({ kind, name }: Stream): Files {
    if (!streamName.test(name)) {
      const shown = JSON.stringify(name);
      throw new LogosError("bad_usage", `${shown} cannot name a ${kind}: ${streamNameRule}.`);
    }
    const base = join(this.#folder(kind), name);
    return { table: `${base}.sqlite`, mirror: `${base}.jsonl` };
  }

  #open(stream: Stream): Table | undefined {
    const files = this.#files(stream);
    // Looked at first: a mirror is written after its table, so this cannot see one being made.
    const mirrored = mirrorSize(files.mirror) > 0;
    const table = storing(files.table, () => Table.open(files.table));
    if (table || !mirrored) return table;
    throw new LogosError(
      "bad_transcript",
      `The table of ${describeStream(stream)} is lost, but its mirror is not. ` +
        `Restore it with: logos import ${JSON.stringify(files.mirror)}`,
    );
  }

  #create(files: Files, entries: Entry[]): Table {
    mkdirSync(dirname(files.table), { recursive: true, mode: 0o700 });
    return Table.create(files.table, this.#durability, (table) => {
      table.grant(entries.at(-1)?.epoch ?? 1);
      table.insert(entries.map(jsonLine));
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
        if (table.epoch() !== this.epoch) {
          const stream = describeStream(this.#stream);
          throw new LogosError("fenced", `Another process has taken over the ${stream}.`);
        }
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
