// NATS can restart without its last writes. Going on from there would repeat their effects, so a
// writer first stores them again from the machine's `RecentCommits`, and refuses to write if it
// cannot.
import { LogosError } from "../../protocol/errors.ts";
import type { MessageRef } from "../../protocol/nats/jetstream-log.ts";
import { describeStream, type Stream } from "../stream/transcript.ts";
import { type Commit, type CommitLog, commitIdOf, lastRewriteOf, subjectOf } from "./commit.ts";
import type { RecentCommit } from "./recent-commits.ts";
import { deleteReplaced, replaceStream } from "./rewrite.ts";
import { type CommitStore, StreamTail } from "./tail.ts";

/**
 * Stores again this machine's commits to a stream that NATS has lost, and returns how many. Several
 * processes may do so at once. Throws `bad_transcript` if those commits no longer follow on from
 * the stream.
 */
export async function restoreLostCommits(store: CommitStore, stream: Stream): Promise<number> {
  const { log, recent } = store;
  const latest = await recent?.latest(stream);
  if (!recent || (latest && latest.id === latest.nonce && (await log.has(latest)))) return 0;
  for (let stored = 0; ; ) {
    const recorded = await recent.read(stream);
    const newest = recorded.at(-1);
    if (!newest) return stored;
    const last = await log.last(subjectOf(stream));
    const after = new Map(recorded.map((commit) => [commit.parent, commit]));
    if (!last || !after.has(commitIdOf(last))) {
      if ((last && commitIdOf(last) === newest.id) || (await log.has(newest))) return stored;
      if (last && (await restoreRewrite(store, stream, recorded, last))) continue;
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
 * Stores again a rewrite that NATS has lost, if `last` is a commit that the rewrite replaced. Returns
 * whether it tried.
 */
async function restoreRewrite(
  { log, recent }: CommitStore,
  stream: Stream,
  recorded: RecentCommit[],
  last: Commit,
): Promise<boolean> {
  const { replaced = [], lastPage } = recorded[0]?.rewrite ?? {};
  const pages = recorded.slice(0, recorded.findIndex(({ id }) => id === lastPage) + 1);
  const final = pages.at(-1);
  if (!final || !replaced.includes(commitIdOf(last))) return false;
  const bodies = pages.map((page) => page.batch());
  const end = bodies.findLast(({ entries }) => entries.length > 0)?.entries.at(-1)?.seq ?? 0;
  const tail = await new StreamTail({ log, recent: undefined }, stream, last).load(last);
  const { commit } =
    (await replaceStream(tail, bodies, { epoch: final.epoch, end, copyOf: final.id })) ?? {};
  if (!commit) return true;
  const { batch, ...header } = final;
  recent?.record(stream, { ...header, seq: commit.seq, nonce: commit.ref.nonce }, batch());
  await deleteReplaced(log, stream, commit);
  return true;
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
