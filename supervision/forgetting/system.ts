// What retention and erasure need of a system. `Forgetter` provides it while Logos is running, and
// `withStoppedHome` while it is down, so that both do the same work in the same order.

import { forgetEvents } from "../../actors/observer/forget.ts";
import type { RemovalRequest } from "../../store/session/remove.ts";
import type { Stream, StreamKind, Transcript } from "../../store/stream/transcript.ts";
import type { ForgetOrder, ForgetResult } from "../../store/system/forgetting.ts";
import type { RemovedSession } from "../../store/system/removals.ts";
import type { Cleaning } from "../children/process-backend.ts";
import type { Home } from "../local/home.ts";

export interface ForgettingSystem {
  readonly home: Home;
  readonly transcript: Transcript;
  readonly isCluster: boolean;
  /** Removes sessions and their sub-agents, and returns their ids. */
  remove(request: RemovalRequest): Promise<string[]>;
  finishRemoval(): Promise<unknown>;
  /** Has a plugin's or an event stream's writer carry out the order. */
  forgetIn(stream: Stream, order: ForgetOrder): Promise<ForgetResult>;
  /** Has the writer of the stream of schedules take these sessions and owners out of it. */
  forgetInSchedules(erased: RemovedSession[]): Promise<void>;
  /** Cleans the home of each machine, and returns how many files were deleted. */
  cleanHomes(cleaning: Cleaning): Promise<number>;
}

export async function streamsOf(transcript: Transcript, kind: StreamKind): Promise<Stream[]> {
  return (await transcript.list(kind)).map((name) => ({ kind, name }));
}

/** Claims the stream and carries out the order. No process may have the stream, or get it meanwhile. */
export async function forgetAsWriter(
  transcript: Transcript,
  stream: Stream,
  order: ForgetOrder,
): Promise<ForgetResult> {
  if (stream.kind === "event") {
    const writer = await transcript.claim(stream);
    return forgetEvents({ transcript, stream, writer }, order).finally(() => writer.close());
  }
  const { Journal } = await import("../../actors/plugin/journal.ts");
  const { RemovalFollower } = await import("../../actors/plugin/state/removal-follower.ts");
  const journal = await Journal.open(transcript, stream.name);
  return new RemovalFollower(journal, transcript).forget(order).finally(() => journal.close());
}
