// The `Transcript` of a cluster, stored on JetStream in the format of commit.ts. It raises the format
// of an older cluster before its first write.
import { connectionClosed, hasCode, LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { streamNamePattern } from "../../protocol/names.ts";
import type { DialOptions } from "../../protocol/nats/dial.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import type { SummaryIndex } from "../index/summary.ts";
import { type TagQuery, withTag } from "../index/tags.ts";
import { formatVersion } from "../stream/format.ts";
import {
  alreadyExists,
  checkStream,
  describeStream,
  type Entry,
  type RestoreOptions,
  type Stream,
  type StreamKind,
  type Transcript,
  type Writer,
} from "../stream/transcript.ts";
import { releaseBlobs } from "./blobs.ts";
import {
  type Commit,
  type CommitLog,
  lastRewriteOf,
  type SideSubject,
  sideSubjectOf,
  streamNameOf,
  subjectOf,
} from "./commit.ts";
import { restoreLostCommits } from "./lost-commits.ts";
import { StreamReader } from "./reader.ts";
import { RecentCommits } from "./recent-commits.ts";
import { JetStreamSummaryIndex } from "./summary-index.ts";
import { type CommitStore, StreamTail } from "./tail.ts";
import { JetStreamWriter } from "./writer.ts";

const logName = "transcript";
const caches: SideSubject[] = ["checkpoint", "summary"];
const contents: SideSubject[] = ["pages0", "pages1", "blobs"];

type Connection = { nats: Nats; log: CommitLog; reader: StreamReader };

export class JetStreamTranscript implements Transcript {
  readonly index: SummaryIndex = new JetStreamSummaryIndex(() => this.#log(), this);
  readonly #settings: ClusterSettings;
  readonly #options: DialOptions;
  readonly #recent: RecentCommits | undefined;
  #opening: Promise<Connection> | undefined;
  #isUpgraded = false;
  #closed = false;

  /**
   * Connects on first use. With `waitForever`, the JetStream stream is assumed to exist already.
   */
  constructor(
    settings: ClusterSettings,
    { home, ...options }: DialOptions & { home?: string } = {},
  ) {
    this.#settings = settings;
    this.#options = options;
    this.#recent = home ? new RecentCommits(home, settings.name) : undefined;
  }

  static async check(nats: Nats): Promise<void> {
    await (await logOn(nats)).check();
  }

  static async prepare(nats: Nats): Promise<void> {
    await (await logOn(nats)).prepare({ allow_rollup_hdrs: true });
  }

  async list(kind: StreamKind): Promise<string[]> {
    const log = await this.#log();
    const present = await log.lastOfEach(kind, await log.words(kind));
    // A removal that was killed after its tombstone has yet to release its blobs.
    for (const word of (await log.words(kind, ".blobs")).keys()) {
      const removedAt = present.has(word) ? undefined : await log.tombstoneOf(`${kind}.${word}`);
      if (removedAt) await releaseBlobs(log, { kind, name: streamNameOf(word) }, removedAt);
    }
    const names = [...present.keys()].map(streamNameOf);
    return names.filter((name) => streamNamePattern.test(name)).sort();
  }

  async has(stream: Stream): Promise<boolean> {
    return (await this.#lastCommit(stream)) !== undefined;
  }

  async *read(stream: Stream, after = 0): AsyncIterable<Entry[]> {
    yield* (await this.#connection()).reader.read(checkStream(stream), after);
  }

  find(stream: Stream, query: TagQuery, after = 0): AsyncIterable<Entry[]> {
    return withTag(stream.kind, this.read(stream, after), query);
  }

  async entry(stream: Stream, seq: number): Promise<Entry | undefined> {
    for await (const [entry] of this.read(stream, seq - 1))
      return entry?.seq === seq ? entry : undefined;
    return undefined;
  }

  async last(stream: Stream): Promise<Entry | undefined> {
    const last = await this.#lastCommit(stream);
    return last && this.entry(stream, last.header.end);
  }

  async checkpoint(stream: Stream): Promise<string | undefined> {
    const last = await (await this.#log()).last(sideSubjectOf(checkStream(stream), "checkpoint"));
    // The next checkpoint deletes this one's pieces before it is stored itself.
    return last?.value<string>().catch((error) => {
      if (!hasCode(error, "bad_transcript")) throw error;
      return undefined;
    });
  }

  async attachments(stream: Stream): Promise<[string, Json][]> {
    for (;;) {
      const last = await this.#lastCommit(stream);
      const [read] = await Promise.allSettled([this.#attachmentsAt(stream, last)]);
      // A rewrite or a removal meanwhile has deleted the messages that were being read.
      if (last && !(await (await this.#log()).has(last.ref))) continue;
      if (read.status === "rejected") throw read.reason;
      return read.value;
    }
  }

  /** Returns a point in the order of all the cluster's commits, for `readAsOf`. */
  async cut(): Promise<number> {
    return (await (await this.#log()).state()).last_seq;
  }

  /** Returns a stream as it was at a cut, or undefined if it had not been made. */
  async readAsOf(
    stream: Stream,
    cut: number,
  ): Promise<{ entries: Entry[]; attach: [string, Json][] } | undefined> {
    const log = await this.#log();
    const changed = (): LogosError =>
      new LogosError(
        "conflict",
        `The ${describeStream(stream)} was rewritten while it was read. Try again.`,
      );
    let commit = await this.#lastCommit(stream);
    while (commit && commit.seq > cut) {
      if ((lastRewriteOf(commit)?.seq ?? 0) > cut) throw changed();
      commit = commit.header.previous > 0 ? await log.at(commit.header.previous) : undefined;
    }
    if (!commit) return undefined;
    const { end } = commit.header;
    const entries: Entry[] = [];
    for await (const page of this.read(stream)) {
      entries.push(...page.filter(({ seq }) => seq <= end));
      if (entries.at(-1)?.seq === end) break;
    }
    const attach = await this.#attachmentsAt(stream, commit);
    if (!(await log.has(commit.ref))) throw changed();
    return { entries, attach };
  }

  async claim(stream: Stream): Promise<Writer> {
    return JetStreamWriter.claim(await this.#store(), checkStream(stream));
  }

  async restore(
    stream: Stream,
    entries: Entry[],
    { attach = [], summary, replacesDamaged }: RestoreOptions = {},
  ): Promise<void> {
    if (replacesDamaged) {
      const advice = "Remove the session with `logos rm --force`, and then import it.";
      throw new LogosError("bad_usage", `--replace does not work in a cluster. ${advice}`);
    }
    const store = await this.#store();
    do {
      await restoreLostCommits(store, checkStream(stream));
      const epoch = entries.at(-1)?.epoch ?? 1;
      if (await new StreamTail(store, stream).commit(epoch, { entries, attach }, { summary }))
        return;
    } while (!(await this.has(stream)));
    throw alreadyExists(stream);
  }

  async remove(...streams: Stream[]): Promise<void> {
    // A removal needs no upgrade, for which a full store may have no room.
    const [log, recent] = [await this.#log(), this.#recent];
    for (const stream of streams.map(checkStream)) {
      // Forget the recent commits first. Otherwise a removal that was cut short could be taken for a
      // loss, and be reversed.
      await recent?.forget(stream);
      await removeSides(log, stream, caches);
      const blobs = await log.last(sideSubjectOf(stream, "blobs"));
      await log.remove(subjectOf(stream));
      if (blobs) await releaseBlobs(log, stream, blobs.seq + 1);
      await removeSides(log, stream, contents);
    }
  }

  /** Finishes any removal that was killed. NATS decides when a deleted message's bytes leave its files. */
  async scrub(...streams: Stream[]): Promise<void> {
    const log = await this.#log();
    for (const stream of streams.map(checkStream)) {
      const removedAt = await log.tombstoneOf(subjectOf(stream));
      if (!removedAt) continue;
      await releaseBlobs(log, stream, removedAt);
      await log.deleteBefore(subjectOf(stream), removedAt);
    }
  }

  /**
   * Restores any of this machine's commits that NATS has lost. A cluster has no mirror to rebuild.
   */
  async repair(stream: Stream): Promise<boolean> {
    await restoreLostCommits({ log: await this.#log(), recent: this.#recent }, checkStream(stream));
    return false;
  }

  async close(): Promise<void> {
    this.#closed = true;
    // A failure to connect was already thrown to whoever asked for the connection.
    await (await this.#opening?.catch(() => {}))?.nats.close();
  }

  async #attachmentsAt(stream: Stream, last: Commit | undefined): Promise<[string, Json][]> {
    const store = { log: await this.#log(), recent: undefined };
    const found: [string, Json][] = [];
    for await (const each of (await new StreamTail(store, stream, last).load(last)).attachments())
      found.push(each);
    return found;
  }

  /** Returns where to write. */
  async #store(): Promise<CommitStore> {
    const log = await this.#log();
    if (!this.#isUpgraded) await log.upgrade();
    this.#isUpgraded = true;
    return { log, recent: this.#recent };
  }

  async #log(): Promise<CommitLog> {
    return (await this.#connection()).log;
  }

  async #connection(): Promise<Connection> {
    if (this.#closed) throw connectionClosed();
    this.#opening ??= this.#open().catch((error) => {
      this.#opening = undefined;
      throw error;
    });
    return this.#opening;
  }

  async #open(): Promise<Connection> {
    const { Nats } = await import("../../protocol/nats/nats.ts");
    const nats = await Nats.connect(this.#settings, this.#options);
    if (!this.#options.waitForever) await nats.prepare(JetStreamTranscript);
    const log = await logOn(nats);
    return { nats, log, reader: new StreamReader(log) };
  }

  async #lastCommit(stream: Stream): Promise<Commit | undefined> {
    const subject = subjectOf(checkStream(stream));
    return (await this.#log()).last(subject);
  }
}

async function removeSides(log: CommitLog, stream: Stream, sides: SideSubject[]): Promise<void> {
  const present = await log.words(subjectOf(stream));
  for (const side of sides.filter((each) => present.has(each))) {
    await log.remove(sideSubjectOf(stream, side));
    await log.deleteTombstone(sideSubjectOf(stream, side));
  }
}

/**
 * Imports `JetStreamLog` lazily, so that a process outside a cluster does not load NATS's client.
 */
export async function logOn(nats: Nats): Promise<CommitLog> {
  const { JetStreamLog } = await import("../../protocol/nats/jetstream-log.ts");
  return new JetStreamLog(nats, logName, formatVersion);
}
