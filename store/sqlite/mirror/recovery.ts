// Handles a table that has gone back in time, as when its WAL is lost or an old copy is put back.
// Carrying on from such a table would repeat effects and mint call ids again. `SqliteTranscript`
// calls `mayBeBehind` at every read and claim, and then has `recoverFromMirror` repair or refuse
// the table.
import { existsSync } from "node:fs";
import { LogosError } from "../../../protocol/errors.ts";
import { isObject, jsonLine } from "../../../protocol/json.ts";
import {
  describeStream,
  type Entry,
  type Recovered,
  type Stream,
  stamp,
} from "../../stream/transcript.ts";
import type { StreamFiles } from "../layout.ts";
import type { MirrorPosition, Rows, Table } from "../tables/table.ts";
import { readHighWater } from "./high-water.ts";
import { mirrorSize, readMirror, setExcessAside } from "./mirror.ts";

/** The error for a stream that has lost commits which its mirror cannot give back. */
export class GoneBack extends LogosError {}

/**
 * How far the mirror and the high-water mark have got. Both are written after a commit, so if they
 * are read before the table, neither can be ahead of a sound one.
 */
export type CommitEvidence = { mirrorBytes: number; highWater: MirrorPosition | undefined };

export function readCommitEvidence(files: StreamFiles): CommitEvidence {
  const highWater = files.highWater === undefined ? undefined : readHighWater(files.highWater);
  return { mirrorBytes: mirrorSize(files.mirror), highWater };
}

export function mayBeBehind(table: Rows, { mirrorBytes, highWater }: CommitEvidence): boolean {
  return mirrorBytes > table.last().end || !reaches(table, highWater);
}

function reaches(table: Rows, highWater: MirrorPosition | undefined): boolean {
  return !highWater || table.endOf(highWater.seq) === highWater.end;
}

/**
 * Appends the commits that only the mirror has, and returns a notice if there were any. Throws if
 * still more commits are known to have been made. Call this in a transaction, so that the error
 * rolls it back.
 */
export function recoverFromMirror(
  stream: Stream,
  files: StreamFiles,
  table: Table,
): string | undefined {
  const { mirrorBytes, highWater } = readCommitEvidence(files);
  const before = table.last();
  const lastLine = Buffer.from(`${table.line(before.seq)}\n`);
  const last: Entry = JSON.parse(lastLine.toString());
  const tail = readMirror(files.mirror, before.end - lastLine.length, mirrorBytes);
  const continues = tail.subarray(0, lastLine.length).equals(lastLine);
  const excess = tail.subarray(lastLine.length);
  const { entries, lines } = wholeCommits(continues ? excess : Buffer.alloc(0), last);
  table.insert(lines);

  const reached = table.last();
  // An import that was killed leaves the mirror of the table that it replaced.
  const isEvidence = stream.kind !== "event" && (continues || last.type !== "imported");
  const rest = excess.subarray(reached.end - before.end);
  const seen = Math.max(isEvidence ? highestPositionIn(rest) : 0, highWater?.seq ?? 0);
  if (seen > reached.seq || !reaches(table, highWater)) throw goneBack(stream, files, before, seen);
  if (rest.length > 0) setExcessAside(files.mirror, reached.end);
  if (entries.length === 0) return undefined;

  // A new epoch fences any writer of the lost commits that is still alive.
  const epoch = Math.max(table.epoch, entries.at(-1)?.epoch ?? 0) + 1;
  table.grant(epoch);
  const note: Recovered = { type: "recovered", entries: entries.length };
  table.insert(stamp([note], reached.seq, epoch).map(jsonLine));
  const remounted = stream.kind === "assembly" ? remountedIn(entries) : [];
  for (const name of remounted) table.release(name);
  return (
    `The table of the ${describeStream(stream)} had gone back to entry ${before.seq}. ` +
    `Entries up to ${reached.seq} were recovered from its mirror.${describeLostAttachments(stream, remounted)}`
  );
}

/** Returns the whole commits at the start of `bytes` that follow on from `last`. */
function wholeCommits(bytes: Buffer, last: Entry): { entries: Entry[]; lines: string[] } {
  const entries: Entry[] = [];
  const lines: string[] = [];
  for (let start = 0, end = bytes.indexOf("\n"); end >= 0; end = bytes.indexOf("\n", start)) {
    const line = bytes.toString("utf8", start, end);
    const entry = Buffer.byteLength(line) === end - start ? parseEntry(line) : undefined;
    const previous = entries.at(-1) ?? last;
    if (entry?.seq !== previous.seq + 1 || !(entry.epoch >= previous.epoch)) break;
    entries.push(entry);
    lines.push(line);
    start = end + 1;
  }
  while (entries.at(-1)?.more) entries.pop();
  return { entries, lines: lines.slice(0, entries.length) };
}

function parseEntry(line: string): Entry | undefined {
  try {
    const value: unknown = JSON.parse(line);
    return isObject(value) && typeof value.type === "string" ? (value as Entry) : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Returns the highest `seq` that begins a line. Even a torn line shows that its entry was
 * committed.
 */
function highestPositionIn(bytes: Buffer): number {
  const opening = '{"seq":';
  let highest = 0;
  for (let at = bytes.indexOf(opening); at >= 0; at = bytes.indexOf(opening, at + 1)) {
    if (at > 0 && bytes.toString("latin1", at - 1, at) !== "\n") continue;
    const [, seq] = /^\{"seq":(\d+),/.exec(bytes.toString("latin1", at, at + 32)) ?? [];
    highest = Math.max(highest, Number(seq ?? 0));
  }
  return highest;
}

/**
 * Returns the plugins that these entries mount or swap. A plugin's `env` is attached under its
 * name, and an old one must not reach a newer version.
 */
function remountedIn(entries: Entry[]): string[] {
  const changes = entries.filter(({ type }) => type === "mount" || type === "swap");
  return [...new Set(changes.map((entry) => (entry as Entry & { name: string }).name))];
}

/**
 * Describes the attachments that were lost, since they are not mirrored. An old snapshot only costs
 * a longer replay.
 */
function describeLostAttachments({ kind }: Stream, remounted: string[]): string {
  if (kind === "plugin") return " A result that its caller had not yet recorded is now unknown.";
  if (remounted.length === 0) return "";
  return ` Any "env" that \`mount\` or \`swap\` gave to ${remounted.join(", ")} must be given again.`;
}

function goneBack(
  stream: Stream,
  files: StreamFiles,
  last: MirrorPosition,
  seen: number,
): LogosError {
  const found =
    seen > last.seq
      ? `it ends at entry ${last.seq}, but entry ${seen} was committed`
      : `its entry ${seen} is not the one that was committed`;
  return new GoneBack(
    "bad_transcript",
    `The ${describeStream(stream)} has gone back in time: ${found}, and its mirror cannot make ` +
      "up for that. Going on could repeat an effect. Put back its newest files, or accept the " +
      `loss with: logos import --replace ${JSON.stringify(files.mirror)}`,
  );
}

/** Throws if a plugin or the assembly would start empty, though it had a stream. */
export function assertNeverExisted(stream: Stream, { table, highWater }: StreamFiles): void {
  // A session that was deleted by hand counts as removed.
  if (stream.kind === "session" || highWater === undefined || !existsSync(highWater)) return;
  throw new LogosError(
    "bad_transcript",
    `The ${describeStream(stream)} has lost both its table, ${table}, and its mirror. ` +
      `Put them back, or to start it empty, delete ${highWater}`,
  );
}
