import type { Durability } from "../../../store/sqlite/connection.ts";
import { storageError } from "../../../store/stream/storage-error.ts";
import {
  alreadyExists,
  type Entry,
  headerOf,
  type Stream,
  type StreamKind,
  stamp,
  type Transcript,
  takenOver,
  type Writer,
} from "../../../store/stream/transcript.ts";
import type { DiskError, StoredStream } from "../disk.ts";
import { machine, running } from "../machine.ts";

/** A process that died in the middle of a commit waits on this for ever. */
const never = (): Promise<never> => new Promise(() => {});

const keyOf = ({ kind, name }: Stream): string => `${kind}/${name}`;

function failIfDue(of: DiskError["of"], path: string): void {
  if (!machine.disk.fails(of, running)) return;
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

/** The transcript on the simulated disk. A commit is one effect, so a kill leaves all or none. */
class MemoryTranscript implements Transcript {
  readonly #synced: boolean;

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
    const lines = find(stream)?.lines ?? [];
    for (let from = after; from < lines.length; ) {
      const page = lines.slice(from);
      from += page.length;
      yield page.map((line) => JSON.parse(line));
    }
  }

  async last(stream: Stream): Promise<Entry | undefined> {
    const line = find(stream)?.lines.at(-1);
    return line && JSON.parse(line);
  }

  async claim(stream: Stream): Promise<Writer> {
    if (!mayWrite(stream)) return never();
    const { streams } = machine.disk;
    const known = streams.get(keyOf(stream));
    if (known) this.#change(stream, known, () => Object.assign(known, { epoch: known.epoch + 1 }));
    const stored = known ?? this.#create(stream, stamp([headerOf(stream)], 0, 1));
    const { epoch, lines } = stored;
    return {
      epoch,
      append: async (bodies, { attach = [], release = [] } = {}) => {
        if (!mayWrite(stream)) return never();
        if (streams.get(keyOf(stream)) !== stored || stored.epoch !== epoch)
          throw takenOver(stream);
        const entries = stamp(bodies, lines.length, epoch);
        this.#change(stream, stored, () => {
          for (const key of release) stored.attachments.delete(key);
          for (const [key, value] of attach) stored.attachments.set(key, JSON.stringify(value));
          lines.push(...entries.map((entry) => JSON.stringify(entry)));
        });
        if (entries.length > 0) machine.onCommit?.(stream, entries);
        return entries;
      },
      async attachment(key) {
        failIfDue("read", keyOf(stream));
        return JSON.parse(stored.attachments.get(key) ?? "null") ?? undefined;
      },
      async close() {},
    };
  }

  async restore(stream: Stream, entries: Entry[]): Promise<void> {
    if (!mayWrite(stream)) return never();
    if (machine.disk.streams.has(keyOf(stream))) throw alreadyExists(stream);
    this.#create(stream, entries);
  }

  async remove(stream: Stream): Promise<void> {
    if (!mayWrite(stream)) return never();
    machine.disk.unsynced.delete(keyOf(stream));
    if (machine.disk.streams.delete(keyOf(stream))) machine.onCommit?.(stream, []);
  }

  async repair(): Promise<boolean> {
    return false;
  }

  async close(): Promise<void> {}

  #create(stream: Stream, entries: Entry[]): StoredStream {
    const { streams, unsynced } = machine.disk;
    const lines = entries.map((entry) => JSON.stringify(entry));
    const stored = { lines, epoch: entries.at(-1)?.epoch ?? 1, attachments: new Map() };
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
      const [{ epoch }, { length }] = [stored, stored.lines];
      const attachments = new Map(stored.attachments);
      const rollbacks = unsynced.get(key) ?? [];
      rollbacks.push(() => {
        stored.lines.length = length;
        Object.assign(stored, { epoch, attachments });
      });
      unsynced.set(key, rollbacks);
    }
    change();
  }
}

export { MemoryTranscript as SqliteTranscript };
