// Restores a stream from its JSONL mirror, for `logos import`. The entries are replayed before
// anything is written, and an `imported` entry gives the stream a new unique id.
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { PluginState } from "../plugin/state.ts";
import type { SessionEntry } from "../session/entries.ts";
import { emptySession } from "../session/load.ts";
import { findLostWork, type LostWork } from "../session/lost-work.ts";
import { Blobs } from "../sqlite/blobs.ts";
import { parseMirror } from "../sqlite/mirror/parse-mirror.ts";
import { isDamage } from "../stream/format.ts";
import { type StoredEntry, withLargeValues } from "../stream/large-values.ts";
import {
  type Entry,
  type Identity,
  type Stream,
  streamKinds,
  type Transcript,
} from "../stream/transcript.ts";
import { removalStream } from "../system/removals.ts";
import { emptyStateFor } from "./verify.ts";

export interface ImportResult extends Stream {
  entries: number;
  /** Lines at the end of the file that belong to a commit that was cut short. */
  droppedLines: number;
  /** What the session did after the end of its mirror, if other streams show any of that. */
  lost?: LostWork;
}

export interface ImportOptions {
  /** The stream's new name. The default is the one in its header. */
  name?: string;
  /** Take the place of a stream with that name, if that stream is damaged. */
  replace?: boolean;
  /** The mirror is known to be whole, so timers that are not yet due can stay set. */
  isWhole?: boolean;
  /** Where to look for the blobs that the mirror names. */
  blobFolders?: string[];
}

/** Restores a stream from the text of its mirror, or of an export. */
export async function importMirror(
  transcript: Transcript,
  text: string,
  { name, replace = false, isWhole = false, blobFolders = [] }: ImportOptions = {},
): Promise<ImportResult> {
  const { entries: stored, droppedLines } = parseMirror(text);
  const entries = withBlobsFrom(blobFolders, stored);
  const [header, ...rest] = entries as Entry<Identity>[];
  const isHeader = header?.type === "stream" || header?.type === "segment";
  if (!isHeader || !streamKinds.includes(header.kind)) {
    throw new LogosError("bad_transcript", "It is not a Logos transcript: it has no header line.");
  }
  const stream: Stream = { kind: header.kind, name: name ?? String(header.name) };
  const last = rest.at(-1) ?? header;
  // Give the stream a new id. The lost table may have minted call ids past the mirror's end, and
  // those must not be minted again.
  const importEntry: Entry<Identity> = {
    seq: last.seq + 1,
    at: Date.now(),
    epoch: last.epoch + 1,
    type: "imported",
    id: uniqueId(),
    ...(stream.name !== header.name && { from: header.name }),
    ...(isWhole && { restored: true }),
  };
  const restored: Entry[] = [{ ...header, ...stream }, ...rest, importEntry];
  const state = emptyStateFor(stream);
  for (const entry of restored) state.apply(entry);
  if (state instanceof PluginState) {
    // A plugin from another home has a position in that home's removals, and would skip this one's.
    const upTo = (await transcript.last(removalStream))?.seq ?? 0;
    const rewind = { type: "forgotten", upTo, sessions: [], callers: [] };
    if (state.removalsRead > upTo)
      restored.push({
        seq: importEntry.seq + 1,
        at: importEntry.at,
        epoch: importEntry.epoch,
        ...rewind,
      });
  }
  const lost = header.kind === "session" && (await lostAfter(transcript, entries, stream.name));
  await transcript.restore(stream, restored, {
    replacesDamaged: replace && (await isDamaged(transcript, stream)),
  });
  return { ...stream, entries: entries.length, droppedLines, ...(lost && { lost }) };
}

/** Returns whole entries, with each large value taken from the first folder that has its blob. */
export function withBlobsFrom(folders: string[], entries: StoredEntry[]): Entry[] {
  return entries.map((entry) => {
    const read = (hash: string): string => {
      for (const folder of folders) {
        const bytes = new Blobs(folder).find(hash);
        if (bytes) return bytes.toString();
      }
      const found = `Entry ${entry.seq} keeps a large value in the blob ${String(hash).slice(0, 64)}, which is missing`;
      const advice =
        "Import the mirror from its place in the home, or import what `logos export` writes.";
      throw new LogosError("bad_transcript", `${found}. ${advice}`);
    };
    try {
      return withLargeValues(entry, read);
    } catch (error) {
      if (error instanceof LogosError) throw error;
      throw new LogosError("bad_transcript", `The "blobs" of entry ${entry.seq} are malformed.`);
    }
  });
}

async function isDamaged(transcript: Transcript, stream: Stream): Promise<boolean> {
  try {
    await emptyStateFor(stream).replay(transcript);
    return false;
  } catch (error) {
    if (isDamage(error)) return true;
    throw error;
  }
}

async function lostAfter(
  transcript: Transcript,
  entries: Entry[],
  name: string,
): Promise<LostWork | undefined> {
  const state = emptySession((entries[0] as Entry<Identity & Stream>).name);
  for (const entry of entries) state.apply(entry);
  // A copy with no unfinished turn cannot repeat anything that its original has done since.
  if (name !== state.stream.name && !state.openTurn) return undefined;
  const lost = await findLostWork(transcript, state, entries as SessionEntry[]);
  return lost.tools.length + lost.subAgents.length > 0 ? lost : undefined;
}
