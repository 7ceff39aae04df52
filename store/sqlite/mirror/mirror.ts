// A stream's mirror, which is a JSONL copy of its SQLite table that `SqliteTranscript` writes after
// each commit. The table fixes every byte of the mirror and its offset. Writes are made at those
// offsets, so a writer, a fenced writer and a process that is repairing the file can all write at
// once, and agree.
import {
  closeSync,
  constants,
  copyFileSync,
  fstatSync,
  openSync,
  readSync,
  statSync,
  truncateSync,
  writeSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { systemCode } from "../../../protocol/errors.ts";
import { isObject } from "../../../protocol/json.ts";
import { filesIn } from "../layout.ts";
import type { EntryRow } from "../tables/table.ts";
import { KeptFile } from "./kept-file.ts";

const maxHeaderBytes = 4096;
/** More lines than this may be too long for one string. */
const maxJoinedLines = 1000;
const maxReadBytes = 2 ** 30;

export function mirrorSize(file: string): number {
  return statSync(file, { throwIfNoEntry: false })?.size ?? 0;
}

/** Returns the mirror's first entry, unless that is missing or damaged. */
export function mirrorHeader(file: string): Record<string, unknown> | undefined {
  const start = Buffer.alloc(maxHeaderBytes);
  try {
    withFile(file, (fd) => readSync(fd, start, 0, start.length, 0), constants.O_RDONLY);
    const header: unknown = JSON.parse(start.toString("utf8", 0, start.indexOf("\n")));
    return isObject(header) ? header : undefined;
  } catch {
    return undefined;
  }
}

/** Appends to one mirror, which it keeps open. */
export class MirrorWriter {
  readonly #file: string;
  readonly #kept = new KeptFile();

  constructor(file: string) {
    this.#file = file;
  }

  /**
   * Copies a committed batch to the mirror. Returns false, and writes nothing, if the mirror lacks
   * earlier entries or has been deleted.
   */
  extend(start: number, lines: string[]): boolean {
    const flags = constants.O_RDWR | (start === 0 ? constants.O_CREAT : 0);
    try {
      const fd = this.#kept.descriptor(() => openSync(this.#file, flags, 0o600));
      const { size, nlink } = fstatSync(fd);
      if (size >= start && nlink > 0) {
        writeAt(fd, start, asBytes(lines));
        return true;
      }
    } catch (error) {
      if (systemCode(error) !== "ENOENT") throw error;
    }
    this.close();
    return false;
  }

  close(): void {
    this.#kept.close();
  }
}

/** Returns the bytes from `start` to `end`, or as many of them as there are. */
export function readMirror(file: string, start: number, end: number): Buffer {
  const bytes = Buffer.alloc(Math.max(end - start, 0));
  if (bytes.length === 0) return bytes;
  const read = (fd: number): Buffer => {
    let done = 0;
    for (let got = -1; got !== 0 && done < bytes.length; done += got)
      got = readSync(fd, bytes, done, Math.min(bytes.length - done, maxReadBytes), start + done);
    return bytes.subarray(0, done);
  };
  return withFile(file, read, constants.O_RDONLY);
}

/** Writes the lines that a new stream was created with. */
export function writeMirror(file: string, lines: string[]): void {
  withFile(file, (fd) => writeAt(fd, 0, asBytes(lines)));
}

/** Whether there is a mirror, and it is anything but exactly these lines. */
export function holdsOtherThan(file: string, lines: string[]): boolean {
  const size = mirrorSize(file);
  return size > 0 && !readMirror(file, 0, size).equals(asBytes(lines));
}

/** Truncates the mirror at `end`, and keeps a copy. The caller must own the table's write lock. */
export function setExcessAside(file: string, end: number): void {
  copyFileSync(file, `${file}.${Date.now()}.damaged`);
  truncateSync(file, end);
}

/** Lists the copies that were kept of these mirrors when they were truncated, or replaced by an import. */
export function copiesSetAside(mirrors: string[]): string[] {
  const wanted = new Set(mirrors);
  return [...new Set(mirrors.map((mirror) => dirname(mirror)))].flatMap((folder) =>
    filesIn(folder).flatMap((file) => {
      const [, original] = /^(.+)\.\d+\.(?:old|damaged)$/.exec(file) ?? [];
      return original && wanted.has(join(folder, original)) ? [join(folder, file)] : [];
    }),
  );
}

/**
 * Rewrites whatever differs from the table's rows, and returns whether anything did. A correct
 * mirror is only read, so it may be on a read-only disk. The event loop runs between pages.
 */
export async function repairMirror(
  file: string,
  pageAfter: (seq: number) => Promise<EntryRow[]>,
): Promise<boolean> {
  let repaired = false;
  for (let [after, pages] = [0, 0]; ; pages += 1) {
    const page = await pageAfter(after);
    const last = page.at(-1);
    if (!last) return repaired;
    const wanted = asBytes(page.map(({ line }) => line));
    const start = last.end - wanted.length;
    if (mirrorSize(file) < last.end || !readMirror(file, start, last.end).equals(wanted)) {
      withFile(file, (fd) => writeAt(fd, start, wanted));
      repaired = true;
    }
    after = last.seq;
    if (pages > 0) await yieldToEventLoop();
  }
}

function asBytes(lines: string[]): Buffer {
  return lines.length > maxJoinedLines
    ? Buffer.concat(lines.map((line) => Buffer.from(`${line}\n`)))
    : Buffer.from(lines.map((line) => `${line}\n`).join(""));
}

function writeAt(fd: number, start: number, bytes: Buffer): void {
  for (let done = 0; done < bytes.length; ) {
    done += writeSync(fd, bytes, done, bytes.length - done, start + done);
  }
}

function withFile<T>(
  file: string,
  use: (fd: number) => T,
  flags = constants.O_RDWR | constants.O_CREAT,
): T {
  const fd = openSync(file, flags, 0o600);
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}
