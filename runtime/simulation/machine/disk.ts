import type { Entry, Stream } from "../../../store/stream/transcript.ts";
import type { SimProcess } from "./process.ts";

export type StoredStream = {
  lines: string[];
  /** How many entries before `lines` have been deleted. */
  skipped: number;
  epoch: number;
  attachments: Map<string, string>;
  checkpoint?: string;
  summary?: string;
};

/** The next `count` reads or writes of a stream fail, among those that `hits` picks. */
export type DiskError = {
  of: "read" | "write";
  count: number;
  hits(process: SimProcess, stream: string): boolean;
};

/** All that outlasts the processes of a machine. */
export class Disk {
  files = new Map<string, string>();
  /** Reads a file that is not among `files`, such as a plugin's source, from outside the simulation. */
  readOutside = (_path: string): string | undefined => undefined;
  /** The streams, keyed by `kind/name`. */
  streams = new Map<string, StoredStream>();
  /** What the supervisor keeps in its lock file. */
  generation = 0;
  locked = false;
  errors: DiskError[] = [];
  /** The ids of the processes that have met one of `errors`. */
  readonly failedFor = new Set<string>();
  /** The functions that roll back each stream's commits since it was last synced, oldest first. */
  readonly unsynced = new Map<string, (() => void)[]>();
  /**
   * The last pid is kept on the disk so that a copy's processes are not taken for the original's.
   */
  #lastPid: number;

  /** Unique ids are made from pids, so another `lastPid` gives other ids. */
  constructor(lastPid = 1) {
    this.#lastPid = lastPid;
  }

  nextPid(): number {
    this.#lastPid += 1;
    return this.#lastPid;
  }

  entries({ kind, name }: Stream): Entry[] {
    return this.streams.get(`${kind}/${name}`)?.lines.map((line) => JSON.parse(line)) ?? [];
  }

  /** Whether this read or write is one that fails. */
  fails(of: DiskError["of"], process: SimProcess, stream: string): boolean {
    const error = this.errors.find(
      (each) => each.of === of && each.count && each.hits(process, stream),
    );
    if (!error) return false;
    error.count -= 1;
    this.failedFor.add(process.id);
    return true;
  }

  /**
   * Drops what was not synced, as a power cut does. A stream loses some or all of its unsynced
   * commits, newest first. Logos syncs none of the plain files in `home`, so each may be left empty.
   */
  losePower(home: string, random: () => number): void {
    for (const rollbacks of this.unsynced.values()) {
      const kept = Math.floor(Math.max(2 * random() - 1, 0) * rollbacks.length);
      for (const rollBack of rollbacks.slice(kept).reverse()) rollBack();
    }
    this.unsynced.clear();
    for (const path of this.files.keys())
      if (path.startsWith(home) && random() < 0.5) this.files.set(path, "");
  }

  /** Returns what another machine would find, if every process of this one were killed now. */
  copy(): Disk {
    const { files, streams, generation } = this;
    return Object.assign(new Disk(this.#lastPid), structuredClone({ files, streams, generation }));
  }
}
