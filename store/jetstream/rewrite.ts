// Rewrites a stream of a cluster's transcript, for `JetStreamWriter`. JetStream cannot change a
// message, so the whole stream is stored again, in pages beneath its subject. One commit then names
// those pages and replaces all the earlier commits, so a kill leaves either the old stream or the new.
import type { Json } from "../../protocol/json.ts";
import type { Entry, Rewrite, Stream } from "../stream/transcript.ts";
import { putWithBlobs, releaseBlobs, wholeBody } from "./blobs.ts";
import {
  type Commit,
  type CommitBody,
  type CommitLog,
  type SideSubject,
  sideSubjectOf,
  subjectOf,
  type ValueLog,
  valueAt,
} from "./commit.ts";
import { StreamReader } from "./reader.ts";
import type { RecentCommits } from "./recent-commits.ts";
import type { StreamTail } from "./tail.ts";

/** A read of one entry or attachment fetches its whole page. */
const pageChars = 64 * 1024;
/** A lost rewrite can be stored again if NATS still has one of this many commits before it. */
const maxReplacedIds = 100_000;

/** The body of a rewrite's commit. `began` is the JetStream `seq` after which its pages were stored. */
export type RewriteBody = CommitBody & { began: number };

function pagesSubjectOf(stream: Stream, rewrites: number): string {
  const side: SideSubject = rewrites % 2 === 0 ? "pages0" : "pages1";
  return sideSubjectOf(stream, side);
}

/** Returns the rewrite's commit, or undefined if the stream no longer ends at `tail`. */
export async function rewriteStream(
  tail: StreamTail,
  epoch: number,
  change: Rewrite,
): Promise<Commit | undefined> {
  const { stream, store } = tail;
  const stored = await replaceStream(tail, rewrittenPages(tail, change), { epoch, end: tail.end });
  if (stored && store.recent) await recordAsRecent(store.log, store.recent, stream, stored);
  return stored?.commit;
}

type StoredRewrite = { commit: Commit; pageSeqs: number[] };

/**
 * Replaces a stream by these pages, which must reach position `end`. Returns undefined if the stream
 * no longer ends at `tail`. `copyOf` is the id of a rewrite that NATS has lost.
 */
export async function replaceStream(
  tail: StreamTail,
  pages: AsyncIterable<CommitBody> | CommitBody[],
  { epoch, end, copyOf }: { epoch: number; end: number; copyOf?: string },
): Promise<StoredRewrite | undefined> {
  const { stream, store } = tail;
  const log: ValueLog = store.log;
  // This commit shows that no later writer had stored pages before it, so older ones are unused.
  const isFenced = !(await tail.commit(epoch, { entries: [] }, { copyOf: copyOf && tail.id }));
  if (isFenced || !tail.ref) return undefined;
  const [began, count] = [tail.ref.seq, (tail.rewrite?.count ?? 0) + 1];
  const subject = pagesSubjectOf(stream, count);
  for (const stale of [subject, sideSubjectOf(stream, "checkpoint")])
    await log.deleteBefore(stale, began);

  const { connectionId } = log;
  const body: Required<Pick<RewriteBody, "pages" | "index">> & RewriteBody = {
    entries: [],
    pages: [],
    index: [],
    began,
  };
  const pageSeqs: number[] = [];
  for await (const page of pages) {
    const ref = await putWithBlobs(log, stream, page, (stored) => log.put(subject, {}, stored));
    if (!ref) return undefined;
    const last = page.entries.at(-1);
    if (last) body.pages.push([ref.seq, last.seq]);
    for (const [key] of page.attach ?? []) body.index.push([key, ref.seq]);
    pageSeqs.push(ref.seq);
  }
  const bodyRef = await log.put(subject, {}, body);
  // NATS may have lost some of the pages if it has restarted, and a removal may have ended the read.
  if (!bodyRef || log.connectionId !== connectionId || body.pages.at(-1)?.[1] !== end)
    return undefined;
  const header = {
    epoch,
    start: 0,
    end,
    copyOf,
    previous: 0,
    indexed: 0,
    rewrite: { count, seq: 0 },
    body: bodyRef.seq,
  };
  const ref = await store.log.put(subjectOf(stream), header, null, {
    after: tail.ref,
    replaces: true,
  });
  const commit = ref && (await store.log.at(ref.seq));
  return commit && { commit, pageSeqs };
}

/** Deletes the pages, pieces and blobs that a rewrite's commit has replaced. It is harmless to repeat. */
export async function deleteReplaced(
  log: CommitLog,
  stream: Stream,
  { header }: Commit,
): Promise<void> {
  const { began } = await valueAt<RewriteBody>(log, header.body ?? 0);
  await log.deleteBefore(pagesSubjectOf(stream, (header.rewrite?.count ?? 0) + 1), began);
  await log.deletePiecesBefore(subjectOf(stream), began);
  await releaseBlobs(log, stream, began);
}

async function* rewrittenPages(tail: StreamTail, change: Rewrite): AsyncIterable<CommitBody> {
  const { replace, startAt = 1, attach = [], release = [] } = change;
  const replacements = new Map(replace.map((entry) => [entry.seq, entry]));
  async function* entries(): AsyncIterable<Entry> {
    for await (const page of new StreamReader(tail.store.log).read(
      tail.stream,
      Math.max(startAt - 1, 0),
    ))
      for (const entry of page) yield replacements.get(entry.seq) ?? entry;
  }
  async function* attachments(): AsyncIterable<[string, Json]> {
    const changed = new Set([...release, ...attach.map(([key]) => key)]);
    for await (const each of tail.attachments()) if (!changed.has(each[0])) yield each;
    yield* attach;
  }
  for await (const page of inPages(entries())) yield { entries: page };
  for await (const page of inPages(attachments())) yield { entries: [], attach: page };
}

async function* inPages<T>(items: AsyncIterable<T>): AsyncIterable<T[]> {
  let [page, chars]: [T[], number] = [[], 0];
  for await (const item of items) {
    page.push(item);
    chars += JSON.stringify(item).length;
    if (chars < pageChars) continue;
    yield page;
    [page, chars] = [[], 0];
  }
  if (page.length > 0) yield page;
}

/**
 * Replaces the machine's copies of the stream's commits with the new pages. NATS deletes the old
 * messages sooner than it syncs the new ones, so a power cut could otherwise lose the whole stream.
 */
async function recordAsRecent(
  log: CommitLog,
  recent: RecentCommits,
  stream: Stream,
  { commit, pageSeqs }: StoredRewrite,
): Promise<void> {
  const [{ seq, nonce }, { epoch }] = [commit.ref, commit.header];
  const earlier = (await recent.read(stream)).flatMap(({ id, parent, rewrite }) => [
    ...(rewrite?.replaced ?? []),
    parent,
    id,
  ]);
  const replaced = [...new Set(earlier)].slice(-maxReplacedIds);
  await recent.forget(stream);
  let parent = "";
  for (const pageSeq of pageSeqs) {
    const id = pageSeq === pageSeqs.at(-1) ? nonce : `${nonce}.${pageSeq}`;
    const rewrite = parent === "" ? { replaced, lastPage: nonce } : undefined;
    const page = await wholeBody(log, await valueAt(log, pageSeq));
    recent.record(stream, { id, parent, epoch, seq, nonce, rewrite }, page);
    parent = id;
  }
}
