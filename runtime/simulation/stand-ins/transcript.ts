import type { Json } from "../../../protocol/json.ts";
import { saysAll } from "../../../store/index/search.ts";
import { committedAt, type SummaryIndex, selectSummaries } from "../../../store/index/summary.ts";
import { type TagQuery, withTag } from "../../../store/index/tags.ts";
import type { Durability } from "../../../store/sqlite/connection/handle.ts";
import { storageError } from "../../../store/stream/storage-error.ts";
import {
  type Attachments,
  alreadyExists,
  type CommitExtras,
  type Entry,
  headerOf,
  type Stream,
  type StreamKind,
  sessionStream,
  stamp,
  type Transcript,
  takenOver,
  type Writer,
} from "../../../store/stream/transcript.ts";
import type { DiskError, StoredStream } from "../machine/disk.ts";
import { machine, running } from "../machine/machine.ts";

/** A process that died in the middle of a commit waits on this for ever. */
const never = (): Promise<never> => new Promise(() => {});

const keyOf = ({ kind, name }: Stream): string => `${kind}/${name}`;

function failIfDue(of: DiskError["of"], path: string): void {
  if (!machine.disk.fails(of, running, path)) return;
  throw storageError(Object.assign(new Error("disk I/O error"), { code: "SQLITE_IOERR" }), path);
}

function find(stream: Stream): StoredStream | undefined {
  failIfDue("read", keyOf(stream));
  return machine.disk.streams.get(keyOf(stream));
}

/** Whether the running process lives to make this write. A write that fails changes nothing. */
function mayWrite(stream: Stream): boolean {
  if (!machine.effect()) return false;
  failIfDue("write", keyOf(stream));
  return true;
}

function attachTo({ attachments }: StoredStream, { attach = [], release = [] }: Attachments): void {
  for (const key of release) attachments.delete(key);
  for (const [key, value] of attach) attachments.set(key, JSON.stringify(value));
}

function positionOf({ skipped, lines }: StoredStream): number {
  return skipped + lines.length;
}

function sessions(): [name: string, StoredStream][] {
  failIfDue("read", "index");
  return [...machine.disk.streams].flatMap(([key, stored]): [string, StoredStream][] =>
    key.startsWith("session/") ? [[key.slice("session/".length), stored]] : [],
  );
}

/** The transcript on the simulated disk. A commit is one effect, so a kill leaves all or none. */
class MemoryTranscript implements Transcript {
  readonly #synced: boolean;

  readonly index: SummaryIndex = {
    outdated: async () => sessions().flatMap(([name, { summary }]) => (summary ? [] : [name])),
    update: async (summary) => {
      const stream = sessionStream(summary.id);
      if (!mayWrite(stream)) return never();
      const stored = machine.disk.streams.get(keyOf(stream));
      const { seq, at } = JSON.parse(stored?.lines.at(-1) ?? "{}");
      if (!stored || seq !== summary.seq || at !== summary.entryAt) return false;
      stored.summary = JSON.stringify(summary);
      return true;
    },
    query: async (query) => {
      const found = [];
      for (const [name, { summary }] of sessions()) {
        const pages = this.read(sessionStream(name));
        if (summary && (!query.terms || (await saysAll(pages, query.terms))))
          found.push(JSON.parse(summary));
      }
      return selectSummaries(found, query);
    },
  };

  constructor(_home?: string, durability: Durability = "synced") {
    this.#synced = durability === "synced";
  }

  async list(kind: StreamKind): Promise<string[]> {
    failIfDue("read", kind);
    const keys = [...machine.disk.streams.keys()].filter((key) => key.startsWith(`${kind}/`));
    return keys.map((key) => key.slice(kind.length + 1)).sort();
  }

  async has(stream: Stream): Promise<boolean> {
    return find(stream) !== undefined;
  }

  async *read(stream: Stream, after = 0): AsyncIterable<Entry[]> {
    const stored = find(stream);
    for (let from = after; stored && from < positionOf(stored); ) {
      const page = stored.lines.slice(Math.max(from - stored.skipped, 0));
      from = positionOf(stored);
      yield page.map((line) => JSON.parse(line));
    }
  }

  find(stream: Stream, query: TagQuery, after = 0): AsyncIterable<Entry[]> {
    return withTag(stream.kind, this.read(stream, after), query);
  }

  async entry(stream: Stream, seq: number): Promise<Entry | undefined> {
    const stored = find(stream);
    const line = stored?.lines[seq - stored.skipped - 1];
    return line && JSON.parse(line);
  }

  async last(stream: Stream): Promise<Entry | undefined> {
    const line = find(stream)?.lines.at(-1);
    return line && JSON.parse(line);
  }

  async checkpoint(stream: Stream): Promise<string | undefined> {
    return find(stream)?.checkpoint;
  }

  async attachments(stream: Stream): Promise<[string, Json][]> {
    return [...(find(stream)?.attachments ?? [])].map(([key, value]) => [key, JSON.parse(value)]);
  }

  async claim(stream: Stream): Promise<Writer> {
    if (!mayWrite(stream)) return never();
    const { streams } = machine.disk;
    const known = streams.get(keyOf(stream));
    if (known) this.#change(stream, known, () => Object.assign(known, { epoch: known.epoch + 1 }));
    const stored = known ?? this.#create(stream, stamp([headerOf(stream)], 0, 1));
    const { epoch } = stored;
    const mayChange = (): boolean => {
      if (!mayWrite(stream)) return false;
      if (streams.get(keyOf(stream)) === stored && stored.epoch === epoch) return true;
      throw takenOver(stream);
    };
    return {
      epoch,
      append: async (bodies, { summary, ...attachments } = {}) => {
        if (!mayChange()) return never();
        const entries = stamp(bodies, positionOf(stored), epoch);
        this.#change(stream, stored, () => {
          attachTo(stored, attachments);
          stored.lines.push(...entries.map((entry) => JSON.stringify(entry)));
          if (entries[0])
            stored.summary = summary && JSON.stringify(committedAt(summary, entries[0].at));
        });
        if (entries.length > 0) machine.onCommit?.(stream, entries);
        return entries;
      },
      async attachment(key) {
        failIfDue("read", keyOf(stream));
        return JSON.parse(stored.attachments.get(key) ?? "null") ?? undefined;
      },
      async saveCheckpoint(checkpoint) {
        if (!mayChange()) return never();
        stored.checkpoint = checkpoint;
      },
      rewrite: async ({ replace, startAt = 0, ...attachments }) => {
        if (!mayChange()) return never();
        this.#change(stream, stored, () => {
          attachTo(stored, attachments);
          const lines = [...stored.lines];
          for (const entry of replace)
            lines[entry.seq - stored.skipped - 1] = JSON.stringify(entry);
          const skipped = Math.max(stored.skipped, startAt - 1);
          const kept = lines.slice(skipped - stored.skipped);
          Object.assign(stored, {
            lines: kept,
            skipped,
            checkpoint: undefined,
            summary: undefined,
          });
        });
      },
      async close() {},
    };
  }

  async restore(stream: Stream, entries: Entry[], extras: CommitExtras = {}): Promise<void> {
    if (!mayWrite(stream)) return never();
    if (machine.disk.streams.has(keyOf(stream))) throw alreadyExists(stream);
    const stored = this.#create(stream, entries);
    attachTo(stored, extras);
    stored.summary = extras.summary && JSON.stringify(extras.summary);
  }

  async remove(...streams: Stream[]): Promise<void> {
    for (const stream of streams) {
      if (!mayWrite(stream)) return never();
      machine.disk.unsynced.delete(keyOf(stream));
      if (machine.disk.streams.delete(keyOf(stream))) machine.onCommit?.(stream, []);
    }
  }

  /** The simulated disk keeps nothing of what was deleted, but a scrub syncs, and can fail as any write can. */
  async scrub(...streams: Stream[]): Promise<void> {
    for (const stream of streams) {
      if (!mayWrite(stream)) return never();
      machine.disk.unsynced.delete(keyOf(stream));
    }
  }

  async repair(): Promise<boolean> {
    return false;
  }

  async close(): Promise<void> {}

  #create(stream: Stream, entries: Entry[]): StoredStream {
    const { streams, unsynced } = machine.disk;
    const lines = entries.map((entry) => JSON.stringify(entry));
    const [skipped, epoch] = [(entries[0]?.seq ?? 1) - 1, entries.at(-1)?.epoch ?? 1];
    const stored = { lines, skipped, epoch, attachments: new Map() };
    streams.set(keyOf(stream), stored);
    if (!this.#synced) unsynced.set(keyOf(stream), [() => streams.delete(keyOf(stream))]);
    machine.onCommit?.(stream, entries);
    return stored;
  }

  /** Makes one commit. A synced commit takes every earlier one to the disk with it. */
  #change(stream: Stream, stored: StoredStream, change: () => void): void {
    const { unsynced } = machine.disk;
    const key = keyOf(stream);
    if (this.#synced) unsynced.delete(key);
    else {
      const { checkpoint, summary, lines, attachments } = stored;
      const before = { ...stored, checkpoint, summary, attachments: new Map(attachments) };
      const { length } = lines;
      const rollbacks = unsynced.get(key) ?? [];
      rollbacks.push(() => {
        lines.length = length;
        Object.assign(stored, before);
      });
      unsynced.set(key, rollbacks);
    }
    change();
  }
}

export { MemoryTranscript as SqliteTranscript };
