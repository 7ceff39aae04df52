// NATS can restart without its last writes. Going on from there would repeat their effects, so a
// writer first stores them again from the machine's `RecentCommits`, and refuses to write if it
// cannot.
import { LogosError } from "../../protocol/errors.ts";
import type { MessageRef } from "../../protocol/nats/jetstream-log.ts";
import { describeStream, type Stream } from "../stream/transcript.ts";
import { type Commit, type CommitLog, commitIdOf, lastRewriteOf, subjectOf } from "./commit.ts";
import { type CommitStore, StreamTail } from "./tail.ts";

/**
 * Stores again this machine's commits to a stream that NATS has lost, and returns how many. Several
 * processes may do so at once. Throws `bad_transcript` if those commits no longer follow on from
 * the stream.
 */
export async function restoreLostCommits(store: CommitStore, stream: Stream): Promise<number> {
  const { log, recent } = store;
  const latest = (await recent?.read(stream, 1))?.at(-1);
  if (!recent || (latest && latest.id === latest.nonce && (await log.has(latest)))) return 0;
  for (let stored = 0; ; ) {
    const recorded = await recent.read(stream);
    const newest = recorded.at(-1);
    if (!newest) return stored;
    const last = await log.last(subjectOf(stream));
    const after = new Map(recorded.map((commit) => [commit.parent, commit]));
    if (!last || !after.has(commitIdOf(last))) {
      if ((last && commitIdOf(last) === newest.id) || (await log.has(newest))) return stored;
      const wasRewritten = last && (lastRewriteOf(last)?.seq ?? 0) > newest.seq;
      if (wasRewritten || (await wasRemoved(log, stream, newest, last))) {
        await recent.forget(stream);
        return stored;
      }
      if (last || !after.has("")) throw cannotRestore(stream, recent.folderOf(stream));
    }
    const tail = await new StreamTail(store, stream, last).load(last);
    for (let next = after.get(tail.id); next; next = after.get(tail.id)) {
      if (!(await tail.commit(next.epoch, next.batch(), { copyOf: next.id }))) break;
      stored += 1;
    }
  }
}

/**
 * Distinguishes a removal from a loss. After a loss, NATS reuses the same `seq` numbers for other
 * messages.
 */
export async function wasRemoved(
  log: CommitLog,
  stream: Stream,
  { seq }: MessageRef,
  last: Commit | undefined,
): Promise<boolean> {
  return stream.kind === "session" && !(last && last.seq < seq) && (await log.wasDeleted(seq));
}

export function describeLoss(stream: Stream): string {
  return `NATS has lost the last commits to the ${describeStream(stream)}`;
}

function cannotRestore(stream: Stream, folder: string): LogosError {
  const found = `${describeLoss(stream)}, and this machine's copies do not follow on from what it has.`;
  const advice = `Start any other machine that wrote to it. To go on without them, which may repeat what they did, delete ${folder}.`;
  return new LogosError("bad_transcript", `${found} ${advice}`);
}
