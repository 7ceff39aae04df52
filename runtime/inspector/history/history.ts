// Keeps an index of the processes, of each plugin and of the recent sessions, all read from the
// transcript. `Inspector` refreshes them, and the views are computed from them.
import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import { sessionAddress, sessionAt, streamNamePattern } from "../../../protocol/names.ts";
import { sessionStream, type Transcript } from "../../../store/stream/transcript.ts";
import { PluginIndex } from "./plugin-index.ts";
import { ProcessIndex } from "./process-index.ts";
import { SessionIndex } from "./session-index.ts";
import type { StreamIndex, TimelineEvent } from "./stream-index.ts";

/** How many sessions are kept in memory: the most recent, and those that a page has opened. */
const recentSessions = 50;
const openedSessions = 20;
const maxEvents = 100_000;

/** All that the inspector knows. */
export class History {
  readonly transcript: Transcript;
  processes = this.#newProcessIndex();
  readonly plugins = new Map<string, PluginIndex>();
  readonly sessions = new Map<string, SessionIndex>();
  /** When each stored session was last written. */
  readonly updated = new Map<string, number>();
  /** A counter that goes up with each change. */
  version = 0;
  readonly #stale = new Set<string>();
  readonly #opened = new BoundedMap<string, true>(openedSessions);
  #merged: { version: number; events: TimelineEvent[] } | undefined;

  constructor(transcript: Transcript) {
    this.transcript = transcript;
  }

  /** The events of every stream that has been read, in order of time. */
  get events(): TimelineEvent[] {
    if (this.#merged?.version === this.version) return this.#merged.events;
    const indexes = [this.processes, ...this.plugins.values(), ...this.sessions.values()];
    const events = indexes
      .flatMap((index) => index.events)
      .sort((a, b) => a.time - b.time || Number(!!a.fault) - Number(!!b.fault))
      .filter(({ time }, nth, all) => time !== all[nth + 1]?.time)
      .slice(-maxEvents);
    this.#merged = { version: this.version, events };
    return events;
  }

  /** Marks the session that a node id or a topic names as stale. Returns false if it names none. */
  markStale(address: string): boolean {
    const id = sessionAt(address) ?? "";
    if (streamNamePattern.test(id)) this.#stale.add(id);
    return id !== "";
  }

  /**
   * Reads the processes and the stale sessions. With `thorough`, also scans for all other changes.
   */
  async refresh(thorough: boolean): Promise<void> {
    this.processes = await this.#follow(this.processes, () => this.#newProcessIndex());
    // A folder that cannot be listed now will be tried again.
    if (thorough) await this.#scan().catch(() => {});
    if (this.#stale.size === 0) return;
    const stale = new Set(this.#stale);
    this.#stale.clear();
    for (const id of stale) await this.#readUpdateTime(id);
    const wanted = new Set([
      ...this.newestFirst().slice(0, recentSessions),
      ...this.#opened.keys(),
    ]);
    for (const id of this.sessions.keys()) if (!wanted.has(id)) this.sessions.delete(id);
    for (const id of wanted) if (stale.has(id) || !this.sessions.has(id)) await this.#read(id);
  }

  newestFirst(): string[] {
    return [...this.updated].sort((a, b) => b[1] - a[1]).map(([id]) => id);
  }

  /** Returns a session's index, up to date, and keeps it among those that a page has opened. */
  async session(id: string): Promise<SessionIndex | undefined> {
    this.#opened.set(id, true);
    return this.#read(id);
  }

  async plugin(name: string): Promise<PluginIndex> {
    const create = (): PluginIndex => new PluginIndex(name);
    const index = await this.#follow(this.plugins.get(name) ?? create(), create);
    this.plugins.set(name, index);
    return index;
  }

  #newProcessIndex(): ProcessIndex {
    return new ProcessIndex((id) => this.markStale(id));
  }

  async #scan(): Promise<void> {
    const { transcript, updated, plugins, sessions } = this;
    const [stored, named] = [
      new Set(await transcript.list("session")),
      await transcript.list("plugin"),
    ];
    for (const id of updated.keys()) {
      if (stored.has(id)) continue;
      for (const known of [updated, sessions]) known.delete(id);
      this.version += 1;
    }
    for (const id of stored) {
      // Announcements can be lost, so any session that has a process is treated as stale.
      const changeable = !updated.get(id) || this.processes.now.has(sessionAddress(id));
      if (changeable) this.#stale.add(id);
      if (!updated.has(id)) updated.set(id, 0);
    }
    for (const name of plugins.keys()) if (!named.includes(name)) plugins.delete(name);
    for (const name of named) await this.plugin(name);
  }

  async #readUpdateTime(id: string): Promise<void> {
    // A damaged session is listed all the same, and shows its error when it is opened.
    const last = await this.transcript.last(sessionStream(id)).catch(() => ({ at: 1 }));
    if (!last || last.at === this.updated.get(id)) return;
    this.updated.set(id, last.at);
    this.version += 1;
  }

  async #read(id: string): Promise<SessionIndex | undefined> {
    const create = (): SessionIndex => new SessionIndex(id);
    const index = await this.#follow(this.sessions.get(id) ?? create(), create);
    const exists = index.position > 0 || index.problem !== undefined;
    if (exists) this.sessions.set(id, index);
    else this.sessions.delete(id);
    return this.sessions.get(id);
  }

  async #follow<T extends StreamIndex>(known: T, create: () => T): Promise<T> {
    const { position } = known;
    const index = (await known.follow(this.transcript)) ? known : create();
    if (index !== known) await index.follow(this.transcript);
    if (index !== known || index.position !== position) this.version += 1;
    return index;
  }
}
