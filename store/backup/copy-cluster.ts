// Copies one cut of a cluster's streams into a backup's folder, in the form of a single machine's.
// All of a cluster's commits are in one JetStream stream, so a cut is one of its sequence numbers.
import { LogosError } from "../../protocol/errors.ts";
import type { JetStreamTranscript } from "../jetstream/transcript.ts";
import { SqliteTranscript } from "../sqlite/transcript.ts";
import { listAllStreams } from "../stream/transcript.ts";
import { removalStream } from "../system/removals.ts";

/** Returns the time of the cut. */
export async function copyCluster(from: JetStreamTranscript, folder: string): Promise<number> {
  // The removals are read first, so that any which could take a stream out of the cut is noticed.
  const removals = (await from.last(removalStream))?.seq;
  const [cut, takenAt] = [await from.cut(), Date.now()];
  const to = new SqliteTranscript(folder, "synced", { mayWriteBackup: true });
  try {
    for (const stream of await listAllStreams(from)) {
      const copy = stream.kind === "event" ? undefined : await from.readAsOf(stream, cut);
      if (copy) await to.restore(stream, copy.entries, { attach: copy.attach });
    }
  } finally {
    await to.close();
  }
  if ((await from.last(removalStream))?.seq === removals) return takenAt;
  throw new LogosError(
    "conflict",
    "Sessions were removed while the backup was being taken. Try again.",
  );
}
