// Each feed's attachments in the observer's stream: a cursor for each source, and one checkpoint,
// whose key is the feed's name.
import { streamNamePattern } from "../../protocol/names.ts";
import type { Attachments, Stream, Transcript } from "../../store/stream/transcript.ts";
import { type FeedName, feedNames } from "./feed.ts";

/** What one exporter stores for the next to start from. */
export type ExportCheckpoint = {
  /** When the feed was turned on. */
  since: number;
  /** Sessions from this name on may have items to deliver. If it is unset, none has. */
  sweepFrom?: string;
  /** Why the exporter stopped with items undelivered. */
  trouble?: string;
};

export function cursorKeyOf(feed: FeedName, source: string): string {
  return `${feed}:${source}`;
}

/**
 * Returns the changes that drop the cursors of erased sessions. Without `isErased`, they drop those
 * of sessions that no longer exist, which an exporter that was not running has not dropped itself.
 */
export async function forgetPositions(
  transcript: Transcript,
  stream: Stream,
  isErased?: (session: string) => boolean,
): Promise<Required<Attachments>> {
  const attachments = new Map(await transcript.attachments(stream));
  const changes: Required<Attachments> = { attach: [], release: [] };
  for (const feed of feedNames) {
    const prefix = cursorKeyOf(feed, "");
    const sessions = [...attachments.keys()]
      .filter((key) => key.startsWith(prefix))
      .map((key) => key.slice(prefix.length))
      .filter((source) => streamNamePattern.test(source));
    const needsList = !isErased && sessions.length > 0;
    const existing = new Set(needsList ? await transcript.list("session") : []);
    for (const session of sessions.filter(isErased ?? ((name) => !existing.has(name))))
      changes.release.push(cursorKeyOf(feed, session));
    const checkpoint = attachments.get(feed) as ExportCheckpoint | undefined;
    if (checkpoint?.sweepFrom && isErased?.(checkpoint.sweepFrom))
      changes.attach.push([feed, { ...checkpoint, sweepFrom: "" }]);
  }
  return changes;
}
