// Checks streams, for `logos verify`. A replay checks each stream's own invariants, and
// `CrossCheck` then checks the streams against each other.

import { hasCode, messageOf } from "../../protocol/errors.ts";
import { PluginState } from "../plugin/state.ts";
import { checkpointComparer } from "../session/checkpoint/compare.ts";
import { emptySession } from "../session/load.ts";
import { SessionState } from "../session/state.ts";
import type { StreamState } from "../stream/stream-state.ts";
import {
  describeStream,
  type Entry,
  listAllStreams,
  type Stream,
  type StreamKind,
  type Transcript,
} from "../stream/transcript.ts";
import { AssemblyState } from "../system/assembly-state.ts";
import { EventState } from "../system/event-state.ts";
import { ScheduleState, scheduleStream } from "../system/schedules.ts";
import { SpendingState, spendingStream } from "../system/spending.ts";
import { CrossCheck } from "./cross-check.ts";

const states: Record<StreamKind, (name: string) => StreamState> = {
  session: emptySession,
  plugin: (name) => new PluginState(name),
  assembly: (name) =>
    name === scheduleStream.name
      ? new ScheduleState()
      : name === spendingStream.name
        ? new SpendingState()
        : new AssemblyState(name),
  event: (name) => new EventState(name),
};

export function emptyStateFor({ kind, name }: Stream): StreamState {
  return states[kind](name);
}

type Verified = { entries: number; mirrorRebuilt: boolean; warning?: string };

/**
 * Replays a stream from its start, and then repairs its mirror. Throws if an invariant is broken.
 */
export async function verify(
  transcript: Transcript,
  stream: Stream,
  onEntry?: (entry: Entry) => void,
): Promise<Verified> {
  // Replay before repairing. If the table is what was damaged, the mirror is the copy to keep.
  const state = emptyStateFor(stream);
  const compareCheckpoint =
    state instanceof SessionState ? await checkpointComparer(transcript, state) : undefined;
  const { position } = await state.replay(transcript, {
    onEntry(entry) {
      compareCheckpoint?.();
      onEntry?.(entry);
    },
  });
  try {
    return { entries: position, mirrorRebuilt: await transcript.repair(stream) };
  } catch (error) {
    // The stream is sound, even if its mirror is on a disk that is full or read-only.
    if (!hasCode(error, "storage_failed", "bad_usage")) throw error;
    const warning = `Its mirror could not be brought up to date. ${error.message}`;
    return { entries: position, mirrorRebuilt: false, warning };
  }
}

/** `cause` is what the replay threw. A stream that only the cross-check found fault with has none. */
export type VerifyResult = Stream &
  (({ ok: true } & Verified) | { ok: false; error: string; cause?: unknown });

/**
 * Verifies the streams in `only`. Without it, verifies every stream, and checks them against each
 * other.
 */
export async function verifyAll(transcript: Transcript, only?: Stream[]): Promise<VerifyResult[]> {
  const streams = only ?? (await listAllStreams(transcript));
  const crossCheck = new CrossCheck(transcript);
  const results = new Map<string, VerifyResult>();
  for (const stream of streams) {
    const result = await crossCheck
      .include(stream, (onEntry) => verify(transcript, stream, onEntry))
      .then(
        (found): VerifyResult => ({ ...stream, ok: true, ...found }),
        (error): VerifyResult => ({ ...stream, ok: false, error: messageOf(error), cause: error }),
      );
    results.set(describeStream(stream), result);
  }
  for (const { stream, message } of only ? [] : await crossCheck.findings(streams))
    results.set(describeStream(stream), { ...stream, ok: false, error: message });
  return [...results.values()];
}
