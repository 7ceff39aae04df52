// The `Transcript` of a cluster, stored on JetStream in the format of commit.ts. It reads message
// by message, without consumers, so every read goes to the stream's leader and sees every commit.
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { connectionClosed, LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { streamNamePattern } from "../../protocol/names.ts";
import type { DialOptions } from "../../protocol/nats/dial.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import type { SummaryIndex } from "../index/summary.ts";
import { type TagQuery, withTag } from "../index/tags.ts";
import {
  alreadyExists,
  type CommitExtras,
  checkStream,
  describeStream,
  type Entry,
  type Stream,
  type StreamKind,
  type Transcript,
  type Writer,
} from "../stream/transcript.ts";
import {
  type Commit,
  type CommitBody,
  type CommitLog,
  commitsBetween,
  streamNameOf,
  subjectOf,
} from "./commit.ts";
import { RecentCommits } from "./recent-commits.ts";
import { type CommitStore, JetStreamWriter, restoreLostCommits, StreamTail } from "./writer.ts";

const logName = "transcript";
const maxBookmarks = 1024;

export class JetStreamTranscript implements Transcript {
  readonly index: SummaryIndex = {
    outdated: () => this.list("session"),
    update: async () => false,
    query: async () => [],
  };
  readonly #settings: ClusterSettings;
  readonly #options: DialOptions;
  readonly #recent: RecentCommits | undefined;
  /** The last commit that was read from each stream, since most reads go on from there. */
  readonly #bookmarks = new BoundedMap<string, { seq: number; end: number }>(maxBookmarks);
  #opening: Promise<{ nats: Nats; log: CommitLog }> | undefined;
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
    await (await logOn(nats)).prepare();
  }

  async list(kind: StreamKind): Promise<string[]> {
    const names = (await (await this.#log()).list(kind)).map(streamNameOf);
    return names.filter((name) => streamNamePattern.test(name)).sort();
  }

  async has(stream: Stream): Promise<boolean> {
    return (await this.#lastCommit(stream)) !== undefined;
  }

  async *read(stream: Stream, after = 0): AsyncIterable<Entry[]> {
    const last = await this.#lastCommit(stream);
    if (!last || last.header.end <= after) return;
    const first = await this.#seek(last, after);
    // A stream that is being removed has no last commit by now.
    if (!first && (await this.#lastCommit(stream))?.seq === last.seq) {
      const message = `NATS no longer has entry ${after + 1} of the ${describeStream(stream)}.`;
      throw new LogosError("bad_transcript", message);
    }
    let position = after;
    for await (const commit of commitsBetween(await this.#log(), first, last)) {
      this.#bookmarks.set(commit.subject, { seq: commit.seq, end: commit.header.end });
      // After a crash, a replicated NATS 2.9 can store its last few messages a second time.
      const page = (await commit.value<CommitBody>()).entries.filter(({ seq }) => seq > position);
      position = page.at(-1)?.seq ?? position;
      if (page.length > 0) yield page;
    }
  }

  find(stream: Stream, query: TagQuery, after = 0): AsyncIterable<Entry[]> {
    return withTag(stream.kind, this.read(stream, after), query);
  }

  async entry(stream: Stream, seq: number): Promise<Entry | undefined> {
    for await (const [entry] of this.read(stream, seq - 1))
      return entry?.seq === seq ? entry : undefined;
    return undefined;
  }

  async checkpoint(): Promise<string | undefined> {
    return undefined;
  }

  async attachments(): Promise<[string, Json][]> {
    throw new LogosError("bad_usage", "A cluster cannot list attachments.");
  }

  async scrub(): Promise<void> {}

  async last(stream: Stream): Promise<Entry | undefined> {
    const last = await this.#lastCommit(stream);
    const commit = last && (await this.#seek(last, last.header.end - 1));
    return (await commit?.value<CommitBody>())?.entries.at(-1);
  }

  async claim(stream: Stream): Promise<Writer> {
    return JetStreamWriter.claim(await this.#store(), checkStream(stream));
  }

  async restore(
    stream: Stream,
    entries: Entry[],
    { attach = [] }: CommitExtras = {},
  ): Promise<void> {
    const store = await this.#store();
    do {
      await restoreLostCommits(store, checkStream(stream));
      const epoch = entries.at(-1)?.epoch ?? 1;
      if (await new StreamTail(store, stream).commit(epoch, { entries, attach })) return;
    } while (!(await this.has(stream)));
    throw alreadyExists(stream);
  }

  async remove(...streams: Stream[]): Promise<void> {
    const { log, recent } = await this.#store();
    for (const stream of streams.map(checkStream)) {
      // Forget the recent commits first. Otherwise a removal that was cut short could be taken for a
      // loss, and be reversed.
      await recent?.forget(stream);
      await log.remove(subjectOf(stream));
    }
  }

  /**
   * Restores any of this machine's commits that NATS has lost. A cluster has no mirror to rebuild.
   */
  async repair(stream: Stream): Promise<boolean> {
    await restoreLostCommits(await this.#store(), checkStream(stream));
    return false;
  }

  async close(): Promise<void> {
    this.#closed = true;
    // A failure to connect was already thrown to whoever asked for the connection.
    await (await this.#opening?.catch(() => {}))?.nats.close();
  }

  async #store(): Promise<CommitStore> {
    return { log: await this.#log(), recent: this.#recent };
  }

  async #log(): Promise<CommitLog> {
    if (this.#closed) throw connectionClosed();
    this.#opening ??= this.#open().catch((error) => {
      this.#opening = undefined;
      throw error;
    });
    return (await this.#opening).log;
  }

  async #open(): Promise<{ nats: Nats; log: CommitLog }> {
    const { Nats } = await import("../../protocol/nats/nats.ts");
    const nats = await Nats.connect(this.#settings, this.#options);
    if (!this.#options.waitForever) await nats.prepare(JetStreamTranscript);
    return { nats, log: await logOn(nats) };
  }

  async #lastCommit(stream: Stream): Promise<Commit | undefined> {
    const subject = subjectOf(checkStream(stream));
    return (await this.#log()).last(subject);
  }

  /**
   * Finds the first commit that goes past position `after`, by binary search. `last` must go past
   * it.
   */
  async #seek(last: Commit, after: number): Promise<Commit | undefined> {
    const log = await this.#log();
    if (last.header.start <= after && last.header.end > after) return last;
    const bookmark = this.#bookmarks.get(last.subject);
    let [low, high] = [1, last.header.previous];
    const likely = after === 0 ? low : bookmark?.end === after ? bookmark.seq + 1 : high;
    for (let from = Math.min(likely, high); low <= high; from = Math.floor((low + high) / 2)) {
      const commit = await log.next(last.subject, from);
      if (!commit) break;
      if (commit.header.end <= after) low = commit.seq + 1;
      else if (commit.header.start > after) high = commit.header.previous;
      else return commit;
    }
    return undefined;
  }
}

/**
 * Imports `JetStreamLog` lazily, so that a process outside a cluster does not load NATS's client.
 */
export async function logOn(nats: Nats): Promise<CommitLog> {
  const { JetStreamLog } = await import("../../protocol/nats/jetstream-log.ts");
  return new JetStreamLog(nats, logName);
}
