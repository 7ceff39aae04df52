// The tracer's attachments in the observer's stream: a cursor for each session, and one checkpoint.
import type { Attachments, Stream, Transcript } from "../../store/stream/transcript.ts";

/** What one tracer stores for the next to start from. */
export type TracerCheckpoint = {
  /** When tracing was turned on. */
  since: number;
  /** Sessions from this name on may have spans to deliver. If it is unset, none has. */
  sweepFrom?: string;
  /** Why the tracer stopped with spans undelivered. */
  trouble?: string;
};

export const checkpointKey = "traces";
const cursorPrefix = "traces:";

export function cursorKeyOf(session: string): string {
  return cursorPrefix + session;
}

/**
 * Returns the changes that drop the cursors of erased sessions. Without `isErased`, they drop those
 * of sessions that no longer exist, which a tracer that was not running has not dropped itself.
 */
export async function forgetTracePositions(
  transcript: Transcript,
  stream: Stream,
  isErased?: (session: string) => boolean,
): Promise<Required<Attachments>> {
  const attachments = new Map(await transcript.attachments(stream));
  const traced = [...attachments.keys()]
    .filter((key) => key.startsWith(cursorPrefix))
    .map((key) => key.slice(cursorPrefix.length));
  const existing = new Set(isErased || traced.length === 0 ? [] : await transcript.list("session"));
  const release = traced.filter(isErased ?? ((name) => !existing.has(name))).map(cursorKeyOf);
  const checkpoint = attachments.get(checkpointKey) as TracerCheckpoint | undefined;
  if (!checkpoint?.sweepFrom || !isErased?.(checkpoint.sweepFrom)) return { attach: [], release };
  return { attach: [[checkpointKey, { ...checkpoint, sweepFrom: "" }]], release };
}
