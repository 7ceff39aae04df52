// Says where in a home each stream's files are. Sessions share a few SQLite files, and a session's
// file follows from its id. Every other stream has a SQLite file of its own.
import { existsSync, readdirSync, statSync } from "node:fs";
import { join, sep } from "node:path";
import { streamNamePattern } from "../../protocol/names.ts";
import { reading } from "../stream/storage-error.ts";
import { checkStream, type Stream, type StreamKind, streamKinds } from "../stream/transcript.ts";

/** This number and `sharedFileNumber` are part of the stored format. */
const sharedFileCount = 4;

export type StreamFiles = {
  stream: Stream;
  /** The SQLite file that holds the stream's rows. */
  table: string;
  mirror: string;
  /** An event stream has no high-water mark, since nothing acts on it and it may be deleted. */
  highWater: string | undefined;
  /** For a session, the file that it shares. */
  shared?: SharedFile;
  /** For a session, the SQLite file that it had to itself in format 1. */
  formerTable?: string;
};

/** A file of sessions. Its `highWater` says how many changes its index has had. */
export type SharedFile = { number: number; table: string; highWater: string };

export type TableFile = { kind: StreamKind; table: string };

export class Layout {
  readonly home: string;
  readonly blobs: string;
  readonly sharedFiles: SharedFile[];
  readonly #marks: string;
  readonly #folders: Record<string, string>;

  constructor(home: string) {
    this.home = home;
    this.blobs = join(home, "blobs");
    this.#marks = join(home, "high-water");
    const folderOf = (kind: StreamKind): string =>
      join(home, kind === "assembly" ? kind : `${kind}s`);
    this.#folders = Object.fromEntries(streamKinds.map((kind) => [kind, folderOf(kind)]));
    // No session's id begins with an underscore.
    this.sharedFiles = Array.from({ length: sharedFileCount }, (_, number) => ({
      number,
      table: join(this.folderOf("session"), `_shared-${number}.sqlite`),
      highWater: join(this.#marks, `index-${number}`),
    }));
  }

  folderOf(kind: StreamKind): string {
    return this.#folders[kind] as string;
  }

  /** Returns every folder that holds streams' files. */
  folders(): string[] {
    return [...streamKinds.map((kind) => this.folderOf(kind)), this.#marks, this.blobs];
  }

  filesOf(stream: Stream): StreamFiles {
    const { kind, name } = checkStream(stream);
    // A checked name needs no `join`, which would take as long as a query.
    const base = `${this.folderOf(kind)}${sep}${name}`;
    const highWater = kind === "event" ? undefined : `${this.#marks}${sep}${kind}-${name}`;
    const [table, mirror] = [`${base}.sqlite`, `${base}.jsonl`];
    const shared = kind === "session" ? this.sharedFiles[sharedFileNumber(name)] : undefined;
    return shared
      ? { stream, table: shared.table, mirror, highWater, shared, formerTable: table }
      : { stream, table, mirror, highWater };
  }

  /** Lists the SQLite files in which streams are written. */
  tableFiles(): TableFile[] {
    const tablesOf = (kind: StreamKind): { table: string }[] =>
      kind === "session"
        ? this.sharedFiles
        : this.namesOnDisk(kind).map((name) => this.filesOf({ kind, name }));
    return streamKinds
      .flatMap((kind) => tablesOf(kind).map(({ table }) => ({ kind, table })))
      .filter(({ table }) => existsSync(table));
  }

  /** Lists the streams that have a mirror, or a SQLite file of their own. */
  namesOnDisk(kind: StreamKind): string[] {
    const files = filesIn(this.folderOf(kind));
    const names = files.flatMap((file) => /^(.+)\.(?:sqlite|jsonl)$/.exec(file)?.[1] ?? []);
    return [...new Set(names)].filter((name) => streamNamePattern.test(name));
  }
}

/** Hashes a session's id with 32-bit FNV-1a. Ids that differ only in case share a file. */
export function sharedFileNumber(session: string): number {
  let hash = 0x811c9dc5;
  for (const char of session.toLowerCase()) hash = Math.imul(hash ^ char.charCodeAt(0), 0x01000193);
  return (hash >>> 16) % sharedFileCount;
}

/** Lists a folder that may not exist. A folder that cannot be read is an error, and not empty. */
export function filesIn(folder: string): string[] {
  return reading(folder, () =>
    statSync(folder, { throwIfNoEntry: false }) ? readdirSync(folder) : [],
  );
}
