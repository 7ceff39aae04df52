import type { Entry, Stream } from "../../store/transcript.ts";

export type Stored = { lines: string[]; epoch: number; attachments: Map<string, string> };

/** All that outlasts the processes of a machine. */
export class Disk {
  files = new Map<string, string>();
  /** By `kind/name`. */
  streams = new Map<string, Stored>();
  /** What the supervisor keeps in its lock file. */
  generation = 0;
  locked = false;
  /** Kept here so that a copy's processes are not taken for the original's. */
  #lastPid = 1;

  nextPid(): number {
    this.#lastPid += 1;
    return this.#lastPid;
  }

  entries({ kind, name }: Stream): Entry[] {
    return this.streams.get(`${kind}/${name}`)?.lines.map((line) => JSON.parse(line)) ?? [];
  }

  /** What another machine would find, if this one lost its power now. */
  copy(): Disk {
    const { files, streams, generation } = this;
    const copy = Object.assign(new Disk(), structuredClone({ files, streams, generation }));
    copy.#lastPid = this.#lastPid;
    return copy;
  }
}
