// A cluster's blobs, which hold large values by their hash, once for all the streams that have them.
// Each use of a blob is a subject beneath the blob's own. The blob's head says where its content is,
// and changes only by compare-and-set. A new use changes the head too, so a blob cannot gain a use
// while it is being deleted for having none.
//
// A stream lists each of its uses before it makes it, so its removal finds every one to release.
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { MessageRef } from "../../protocol/nats/jetstream-log.ts";
import {
  minBlobChars,
  type Stored,
  withLargeValues,
  withoutLargeValues,
} from "../stream/large-values.ts";
import type { Stream } from "../stream/transcript.ts";
import { type CommitBody, sideSubjectOf, type ValueLog, valueAt } from "./commit.ts";

/** `content` is the JetStream `seq` of the blob's value, or 0 once that has been deleted. */
export type BlobHead = { content: number };
export type BlobUse = { hash: string; id: string };

const headSubjectOf = (hash: string): string => `blob.${hash}`;
const contentSubjectOf = (hash: string): string => `blob.${hash}.content`;
const useSubjectOf = ({ hash, id }: BlobUse): string => `blob.${hash}.use.${id}`;

/** Stores the large values in a body as blobs of `stream`, and then has `put` store the rest. */
export async function putWithBlobs(
  log: ValueLog,
  stream: Stream,
  body: CommitBody,
  put: (stored: Stored<CommitBody>) => Promise<MessageRef | undefined>,
): Promise<MessageRef | undefined> {
  if (JSON.stringify(body).length < minBlobChars) return put(body);
  const paths = [
    ...body.entries.flatMap((entry, n) => Object.keys(entry).map((key) => ["entries", n, key])),
    ...(body.attach ?? []).map((_, n) => ["attach", n, 1]),
  ];
  const blobs = new Map<string, Buffer>();
  const stored = withoutLargeValues(body, paths, blobs);
  const { connectionId } = log;
  for (const [hash, bytes] of blobs) await useBlob(log, stream, hash, bytes);
  const ref = await put(stored);
  // NATS may have restarted in between, and lost the blobs.
  if (ref && log.connectionId !== connectionId)
    for (const [hash, bytes] of blobs) await useBlob(log, stream, hash, bytes);
  return ref;
}

async function useBlob(log: ValueLog, stream: Stream, hash: string, bytes: Buffer): Promise<void> {
  const use: BlobUse = { hash, id: uniqueId() };
  await log.put(sideSubjectOf(stream, "blobs"), {}, use);
  await log.put(useSubjectOf(use), {}, null);
  for (;;) {
    const { after, content: known } = await readHead(log, hash);
    const content =
      known || (await log.put(contentSubjectOf(hash), {}, JSON.parse(bytes.toString())))?.seq;
    if (content && (await log.put(headSubjectOf(hash), {}, { content }, { after, replaces: true })))
      return;
  }
}

export async function wholeBody(log: ValueLog, stored: Stored<CommitBody>): Promise<CommitBody> {
  const texts = new Map<string, string>();
  for (const { sha256 } of stored.blobs ?? []) {
    const { content } = await readHead(log, sha256);
    if (!content) throw new LogosError("bad_transcript", `NATS no longer has the blob ${sha256}.`);
    texts.set(sha256, JSON.stringify(await valueAt(log, content)));
  }
  return withLargeValues(stored, (hash) => texts.get(hash) ?? "");
}

/** Ends a stream's uses from before the message `before`, and deletes each blob that is left with none. */
export async function releaseBlobs(log: ValueLog, stream: Stream, before: number): Promise<void> {
  const subject = sideSubjectOf(stream, "blobs");
  let listed = await log.next(subject, 1);
  if (!listed) return;
  for (; listed && listed.seq < before; listed = await log.next(subject, listed.seq + 1))
    await release(log, await listed.value());
  await log.deleteBefore(subject, before);
}

async function release(log: ValueLog, use: BlobUse): Promise<void> {
  const { hash } = use;
  await log.remove(useSubjectOf(use));
  await log.deleteTombstone(useSubjectOf(use));
  for (;;) {
    const { after } = await readHead(log, hash);
    if (await log.next(useSubjectOf({ hash, id: "*" }), 1)) return;
    const { last_seq: newest } = await log.state();
    // A full store takes no new head. It takes no new use either, so the head can simply be removed.
    const head = await log.unlessFull(
      () => log.put(headSubjectOf(hash), {}, { content: 0 }, { after, replaces: true }),
      async () => {
        await log.remove(headSubjectOf(hash));
        return { seq: newest + 1 };
      },
    );
    if (head) return log.deleteBefore(contentSubjectOf(hash), head.seq);
  }
}

async function readHead(
  log: ValueLog,
  hash: string,
): Promise<BlobHead & { after: MessageRef | 0 }> {
  const last = await log.last(headSubjectOf(hash));
  return { after: last?.ref ?? 0, content: (await last?.value<BlobHead>())?.content ?? 0 };
}
