// Says what to do about each stream that did not verify, and for `logos verify --repair`, does it
// where nothing can be lost or repeated. A stream that is restored from its mirror is imported, so
// it gets a new unique id, and an unfinished turn in it waits for a person.
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { basename, join, relative } from "node:path";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import { syncFolder } from "../home/folder-sync.ts";
import { CheckpointDiffers } from "../session/checkpoint/compare.ts";
import { listSummaries } from "../session/listing.ts";
import { loadSession } from "../session/load.ts";
import { Blobs } from "../sqlite/blobs.ts";
import { readHighWater } from "../sqlite/mirror/high-water.ts";
import { parseMirror } from "../sqlite/mirror/parse-mirror.ts";
import { GoneBack } from "../sqlite/mirror/recovery.ts";
import { damagedFiles, readRows, setDatabaseAside } from "../sqlite/table-files.ts";
import { SqliteTranscript } from "../sqlite/transcript.ts";
import { isDamage, UnknownFormat } from "../stream/format.ts";
import { describeStream, type Entry, type Stream, type Transcript } from "../stream/transcript.ts";
import { importMirror, withBlobsFrom } from "./import.ts";
import { emptyStateFor, verifyAll } from "./verify.ts";

const runRepair = "Run `logos verify --repair`";

/** A verdict of `logos verify`. A damaged file that sessions share is listed by the file's name. */
export type Verdict = Stream &
  (
    | { ok: true; entries: number; mirrorRebuilt: boolean; warning?: string; repaired?: string }
    | { ok: false; error: string; advice: string }
  );

/** Verifies the streams in `only`, or all streams and their files, and advises on each failure. */
export async function examine(transcript: Transcript, only?: Stream[]): Promise<Verdict[]> {
  const verdicts: Verdict[] = [];
  for (const result of await verifyAll(transcript, only)) {
    if (result.ok) verdicts.push(result);
    else {
      const { cause, ...failure } = result;
      verdicts.push({ ...failure, advice: await adviceOn(transcript, result, cause) });
    }
  }
  const files =
    !only && transcript instanceof SqliteTranscript ? await damagedFiles(transcript.layout) : [];
  for (const { kind, table, error } of files) {
    const isReported = verdicts.some((verdict) => !verdict.ok && verdict.error.includes(table));
    const advice = `${runRepair} to write the file again from its streams.`;
    if (!isReported) verdicts.push({ kind, name: basename(table), ok: false, error, advice });
  }
  return verdicts;
}

/** Makes every repair that is safe, and returns the verdicts after that. Logos must be down. */
export async function repairAll(transcript: Transcript): Promise<Verdict[]> {
  const results = await verifyAll(transcript);
  const repaired = new Map<string, string>();
  const note = (stream: Stream, what: string): void =>
    void repaired.set(describeStream(stream), what);
  for (const result of results) {
    if (result.ok || !(result.cause instanceof CheckpointDiffers)) continue;
    const writer = await transcript.claim(result);
    await writer.saveCheckpoint("").finally(() => writer.close());
    note(result, "its checkpoint was discarded");
  }
  if (transcript instanceof SqliteTranscript) {
    for (const stream of await rebuildDamagedFiles(transcript))
      note(stream, "its file was written again");
    for (const result of await verifyAll(transcript)) {
      const mirror = result.ok ? undefined : await wholeMirror(transcript, result, result.cause);
      if (!mirror || !("text" in mirror)) continue;
      await importMirror(transcript, mirror.text, {
        replace: true,
        isWhole: true,
        blobFolders: [transcript.layout.blobs],
      });
      const isHeld = result.kind === "session" && (await loadSession(transcript, result.name)).held;
      note(
        result,
        `it was restored from its mirror${isHeld ? ", and is on hold until `logos resume`" : ""}`,
      );
    }
    await transcript.index.reset();
    await listSummaries(transcript, { order: "newest", limit: 0 });
  }
  return (await examine(transcript)).map((verdict) => {
    const what = repaired.get(describeStream(verdict));
    return verdict.ok && what ? { ...verdict, repaired: what } : verdict;
  });
}

async function adviceOn(transcript: Transcript, stream: Stream, cause: unknown): Promise<string> {
  const giveUp =
    stream.kind === "session"
      ? `give the session up with \`logos rm ${stream.name} --force\``
      : stream.kind === "event"
        ? "delete the folder events/ while Logos is down, which loses only the visualizer's history"
        : "see docs/reference/data.md for how to accept the loss";
  if (cause instanceof CheckpointDiffers) return `${runRepair} to discard the checkpoint.`;
  if (cause instanceof UnknownFormat)
    return "Nothing is damaged. Use the version of Logos that wrote it.";
  if (cause === undefined || cause instanceof GoneBack)
    return "No repair is safe, because the missing entries may have had effects. Restore a backup of the whole home, or check those effects before you accept the loss.";
  if (!hasCode(cause, "bad_transcript"))
    return "It may not be damaged. Remove that cause, and verify again.";
  if (!(transcript instanceof SqliteTranscript)) return `Restore a backup, or ${giveUp}.`;
  const mirror = await wholeMirror(transcript, stream, cause);
  if ("text" in mirror) return `${runRepair} to restore it from its mirror.`;
  return `Its mirror cannot restore it: ${mirror.problem} Restore a backup, or ${giveUp}.`;
}

/** Returns the text of a damaged stream's mirror, if that is sound and lacks no entry that is known of. */
async function wholeMirror(
  transcript: SqliteTranscript,
  stream: Stream,
  cause: unknown,
): Promise<{ text: string } | { problem: string }> {
  const isOwnDamage =
    hasCode(cause, "bad_transcript") &&
    ![CheckpointDiffers, UnknownFormat, GoneBack].some((kind) => cause instanceof kind);
  if (!isOwnDamage) return { problem: "the table is not what is damaged." };
  const files = transcript.layout.filesOf(stream);
  if (!existsSync(files.mirror)) return { problem: "there is none." };
  try {
    const text = readFileSync(files.mirror, "utf8");
    const { entries, droppedLines } = entriesIn(transcript, text);
    const state = emptyStateFor(stream);
    for (const entry of entries) state.apply(entry);
    const inTable = await readRows(files, (rows) => rows.last().seq).catch(() => undefined);
    const marked = files.highWater === undefined ? undefined : readHighWater(files.highWater);
    const known = Math.max(inTable?.result ?? 1, marked?.seq ?? 1, state.position + droppedLines);
    if (state.position >= known) return { text };
    const accept = `To accept that loss, run: logos import --replace ${JSON.stringify(files.mirror)}.`;
    return {
      problem: `it ends at entry ${state.position}, and entry ${known} was committed. ${accept}`,
    };
  } catch (error) {
    return { problem: messageOf(error) };
  }
}

/**
 * Writes the streams of each damaged SQLite file that still verify into a new file, which then takes
 * its place. Returns those streams. The file's other streams are left with only their mirrors.
 */
async function rebuildDamagedFiles(transcript: SqliteTranscript): Promise<Stream[]> {
  const { layout } = transcript;
  const rebuilt: Stream[] = [];
  const scratch = join(layout.home, "damaged", "rebuilding");
  for (const { kind, table } of await damagedFiles(layout)) {
    const streams = (await transcript.list(kind)).map((name) => ({ kind, name }));
    const inFile = streams.filter((stream) => layout.filesOf(stream).table === table);
    rmSync(scratch, { recursive: true, force: true });
    const copy = new SqliteTranscript(scratch);
    try {
      for (const stream of inFile) {
        if (!(await copyIfSound(stream, transcript, copy))) continue;
        rebuilt.push(stream);
        // A large value from format 1 becomes a blob in the new file, which moves the later lines.
        const { mirror, highWater = mirror } = layout.filesOf(stream);
        for (const file of [highWater, mirror]) rmSync(file, { force: true });
      }
      for (const hash of new Blobs(copy.layout.blobs).list()) {
        mkdirSync(layout.blobs, { recursive: true, mode: 0o700 });
        renameSync(join(copy.layout.blobs, hash), join(layout.blobs, hash));
      }
      syncFolder(layout.blobs);
      await Promise.all([copy.close(), transcript.close()]);
      const replacement = join(scratch, relative(layout.home, table));
      setDatabaseAside(layout, table, existsSync(replacement) ? replacement : undefined);
    } finally {
      await copy.close();
      rmSync(scratch, { recursive: true, force: true });
    }
  }
  return rebuilt;
}

async function copyIfSound(stream: Stream, from: Transcript, to: Transcript): Promise<boolean> {
  const entries: Entry[] = [];
  try {
    await emptyStateFor(stream).replay(from);
    for await (const page of from.read(stream)) entries.push(...page);
    await to.restore(stream, entries, { attach: await from.attachments(stream) });
    return true;
  } catch (error) {
    if (isDamage(error)) return false;
    throw error;
  }
}

function entriesIn(
  { layout }: SqliteTranscript,
  text: string,
): { entries: Entry[]; droppedLines: number } {
  const { entries, droppedLines } = parseMirror(text);
  return { entries: withBlobsFrom([layout.blobs], entries), droppedLines };
}
