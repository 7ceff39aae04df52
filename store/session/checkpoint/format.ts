// The stored form of a session's checkpoint: a checksum, and then its state as JSON. The messages of
// the conversation are most of a state, and few readers need them. They are therefore kept apart, as
// attachments that each hold a run of messages, and a checkpoint adds only the runs that are new. The
// newest messages stay in the checkpoint until they are enough for a run.
import { createHash } from "node:crypto";
import { formatVersion } from "../../stream/format.ts";
import type { Entry, Stream, Transcript } from "../../stream/transcript.ts";
import type { SizedMessage } from "../conversation/projection.ts";
import type { SavedState } from "../state.ts";

/**
 * Raise the second number whenever `SessionState` or one of its parts gains a field, or computes one
 * differently. Checkpoints of any other version are ignored.
 */
export const checkpointVersion = `${formatVersion}.8`;

/**
 * Where the first `messages` messages are. `digest` is the running digest of the attachments, and `rest`
 * is the JSON of the messages after theirs, separated by commas.
 */
export type SavedConversation = {
  attachments: number;
  messages: number;
  digest: string;
  rest: string;
};

export const noConversation: SavedConversation = {
  attachments: 0,
  messages: 0,
  digest: "",
  rest: "",
};

export interface Checkpoint {
  version: string;
  session: string;
  /** The last entry that the state includes. A stream with another entry there has another past. */
  entry: Pick<Entry, "seq" | "at" | "epoch">;
  conversation: SavedConversation;
  state: SavedState;
}

const digestChars = 43;

export function extendDigest(digest: string, text: string): string {
  return createHash("sha256").update(digest).update(text).digest("base64url");
}

export function conversationKey(nth: number): string {
  return `conversation/${nth}`;
}

export function encodeCheckpoint(checkpoint: Checkpoint): string {
  const text = JSON.stringify(checkpoint);
  return extendDigest("", text) + text;
}

/** Returns a session's checkpoint, or undefined if it is missing, unreadable, damaged or stale. */
export async function readCheckpoint(
  transcript: Transcript,
  stream: Stream,
): Promise<Checkpoint | undefined> {
  try {
    const stored = await transcript.checkpoint(stream);
    const text = stored?.slice(digestChars);
    if (!text || !stored?.startsWith(extendDigest("", text))) return undefined;
    const checkpoint: Checkpoint = JSON.parse(text);
    if (checkpoint.version !== checkpointVersion || checkpoint.session !== stream.name)
      return undefined;
    const { seq, at, epoch } = checkpoint.entry;
    const entry = await transcript.entry(stream, seq);
    return entry?.at === at && entry.epoch === epoch ? checkpoint : undefined;
  } catch {
    // If the store itself has failed, the replay that follows reports it.
    return undefined;
  }
}

/**
 * Reads a checkpoint's messages, and returns the function that parses them. Returns undefined if
 * they are not the ones that it was saved with.
 */
export async function readConversation(
  transcript: Transcript,
  stream: Stream,
  { attachments, digest, rest }: SavedConversation,
): Promise<(() => SizedMessage[]) | undefined> {
  const stored = new Map(
    attachments > 0 ? await transcript.attachments(stream).catch(() => []) : [],
  );
  const texts = Array.from(
    { length: attachments },
    (_, nth) => `${stored.get(conversationKey(nth))}`,
  );
  if (texts.reduce(extendDigest, "") !== digest) return undefined;
  return () => [...texts, `[${rest}]`].flatMap((text): SizedMessage[] => JSON.parse(text));
}
