// A stream's high-water mark, which is where its last commit ended. The mark is kept apart from the
// table and the mirror, so that recovery.ts can detect that both have lost commits. It is written
// after each commit and never synced, so it may lag behind the table, and then proves less.
import { closeSync, constants, mkdirSync, openSync, readSync, statSync, writeSync } from "node:fs";
import { dirname } from "node:path";
import { systemCode } from "../../../protocol/errors.ts";
import type { MirrorPosition } from "../tables/table.ts";
import { KeptFile } from "./kept-file.ts";

const digits = 16;
const buffer = Buffer.alloc(4 * digits);

/** Returns undefined if there is no mark, or if a power cut left it unwritten. */
export function readHighWater(file: string): MirrorPosition | undefined {
  try {
    // A new stream has no mark, and an error takes several times as long as this test.
    if (!statSync(file, { throwIfNoEntry: false })) return undefined;
    const [, seq, end] = /^(\d+) (\d+)\n$/.exec(readMark(file)) ?? [];
    return seq ? { seq: Number(seq), end: Number(end) } : undefined;
  } catch (error) {
    if (/^(ENOENT|ENOTDIR)$/.test(systemCode(error))) return undefined;
    throw error;
  }
}

function readMark(file: string): string {
  const fd = openSync(file, "r");
  try {
    return buffer.toString("latin1", 0, readSync(fd, buffer, 0, buffer.length, 0));
  } finally {
    closeSync(fd);
  }
}

export function writeHighWater(file: string, position: MirrorPosition): void {
  const writer = new HighWaterWriter(file);
  writer.write(position);
  writer.close();
}

export class HighWaterWriter {
  readonly #file: string;
  readonly #kept = new KeptFile();

  constructor(file: string) {
    this.#file = file;
  }

  /** Overwrites the mark. Every mark has the same length, so one write replaces the last. */
  write({ seq, end }: MirrorPosition): void {
    const mark = `${String(seq).padStart(digits, "0")} ${String(end).padStart(digits, "0")}\n`;
    try {
      writeSync(
        this.#kept.descriptor(() => openToWrite(this.#file)),
        mark,
        0,
      );
    } catch {
      // The commit stands whatever becomes of the mark, and the next append writes it again.
    }
  }

  close(): void {
    this.#kept.close();
  }
}

function openToWrite(file: string): number {
  const open = (): number => openSync(file, constants.O_WRONLY | constants.O_CREAT, 0o600);
  try {
    return open();
  } catch {
    mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
    return open();
  }
}
