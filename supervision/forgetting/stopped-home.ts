// Lets a command apply retention or erase while Logos is down. The command holds the home's lock
// meanwhile, so no plugin can start, and the command can be the writer of every stream.

import { finishRemoval, removeSessions } from "../../store/session/remove.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { type ScheduleBody, ScheduleState } from "../../store/system/schedules.ts";
import { SnapshotWriter } from "../../store/system/snapshot-writer.ts";
import type { Home } from "../local/home.ts";
import { lockStoppedHome } from "../local/home-lock.ts";
import { terminateOrphans } from "../local/orphans.ts";
import { cleanHome } from "./home-files.ts";
import { type ForgettingSystem, forgetAsWriter } from "./system.ts";

/** Resolves to undefined, without running `work`, if any process of the system is alive. */
export async function withStoppedHome<T>(
  home: Home,
  transcript: Transcript,
  work: (system: ForgettingSystem) => Promise<T>,
): Promise<T | undefined> {
  const lock = lockStoppedHome(home);
  if (!lock) return undefined;
  try {
    // These processes are dead, but their last output has yet to reach their logs.
    await terminateOrphans(home, lock.orphans);
    return await work(stoppedSystem(home, transcript));
  } finally {
    lock.release();
  }
}

export function stoppedSystem(home: Home, transcript: Transcript): ForgettingSystem {
  return {
    home,
    transcript,
    isCluster: false,
    remove: (request) => removeSessions(transcript, request),
    finishRemoval: () => finishRemoval(transcript),
    forgetIn: (stream, order) => forgetAsWriter(transcript, stream, order),
    async forgetInSchedules(erased) {
      const stream = new SnapshotWriter<ScheduleState, ScheduleBody>(
        transcript,
        () => new ScheduleState(),
      );
      await stream
        .use((writer) => stream.shorten(writer, writer.state.snapshot(erased)))
        .finally(() => stream.close());
    },
    cleanHomes: (cleaning) => cleanHome({ home, transcript }, cleaning),
  };
}
