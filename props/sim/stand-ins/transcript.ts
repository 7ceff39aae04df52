import { LogosError } from "../../../protocol/errors.ts";
import {
  type Body,
  type Entry,
  headerOf,
  type Stream,
  type StreamKind,
  stamp,
  type Transcript,
  type Writer,
} from "../../../store/transcript.ts";
import type { Stored } from "../disk.ts";
import { machine } from "../machine.ts";

/** What a process that died in the middle of a commit waits for. */
const never = (): Promise<never> => new Promise(() => {});

const keyOf = ({ kind, name }: Stream): string => `${kind}/${name}`;
const find = (stream: Stream): Stored | undefined => machine.disk.streams.get(keyOf(stream));

/** The transcript on the simulated disk. A commit is one effect, so a kill leaves all or none. */
class MemoryTranscript implements Transcript {
  async list(kind: StreamKind): Promise<string[]> {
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
    if (!machine.effect()) return never();
    const header = headerOf(stream);
    const known = find(stream);
    if (known) known.epoch += 1;
    const stored = known ?? create(stream, stamp([header], 0, 1));
    const { epoch, lines, attachments } = stored;
    return {
      epoch,
      async append<B extends Body>(bodies: B[], { attach = [], release = [] } = {}) {
        if (!machine.effect()) return never();
        if (find(stream) !== stored || stored.epoch !== epoch)
          throw new LogosError("fenced", `Another process has taken over ${keyOf(stream)}.`);
        for (const key of release) attachments.delete(key);
        for (const [key, value] of attach as [string, unknown][])
          attachments.set(key, JSON.stringify(value));
        const entries = stamp(bodies, lines.length, epoch);
        lines.push(...entries.map((entry) => JSON.stringify(entry)));
        return entries;
      },
      attachment: async (key) => JSON.parse(attachments.get(key) ?? "null") ?? undefined,
      async close() {},
    };
  }

  async restore(stream: Stream, entries: Entry[]): Promise<void> {
    if (machine.effect()) create(stream, entries);
  }

  async remove(stream: Stream): Promise<void> {
    if (machine.effect()) machine.disk.streams.delete(keyOf(stream));
  }

  async mend(): Promise<boolean> {
    return false;
  }

  async close(): Promise<void> {}
}

function create(stream: Stream, entries: Entry[]): Stored {
  const lines = entries.map((entry) => JSON.stringify(entry));
  const stored = { lines, epoch: entries.at(-1)?.epoch ?? 1, attachments: new Map() };
  machine.disk.streams.set(keyOf(stream), stored);
  return stored;
}

export { MemoryTranscript as SqliteTranscript };
