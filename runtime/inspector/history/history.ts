// Keeps an index of the processes, of each plugin and of the recent sessions, all read from the
// transcript. `Inspector` refreshes them, and the views are computed from them.
import { sessionAddress, sessionAt, streamNamePattern } from "../../../protocol/names.ts";
import { sessionStream, type Transcript } from "../../../store/stream/transcript.ts";
import { PluginTrail } from "./plugin-trail.ts";
import { ProcessTrail } from "./process-trail.ts";
import { SessionTrail } from "./session-trail.ts";
import type { Moment, Trail } from "./trail.ts";

/** How many sessions are kept in memory: the most recent, and those that a page has opened. */
const recentSessions = 50;
const openedSessions = 20;
const maxMoments = 100_000;

/** All that the inspector knows. */
export class History {
  readonly transcript: Transcript;
  processes = new ProcessTrail();
  readonly plugins = new Map<string, PluginTrail>();
  readonly sessions = new Map<string, SessionTrail>();
  /** When each stored session was last written. */
  readonly updated = new Map<string, number>();
  /** A counter that goes up with each change. */
  version = 0;
  readonly #suspects = new Set<string>();
  readonly #opened = new Set<string>();
  #merged: { version: number; moments: Moment[] } | undefined;

  constructor(transcript: Transcript) {
    this.transcript = transcript;
  }

  /** The events of every stream that has been read, in order of time. */
  get moments(): Moment[] {
    if (this.#merged?.version === this.version) return this.#merged.moments;
    const trails = [this.processes, ...this.plugins.values(), ...this.sessions.values()];
    const moments = trails
      .flatMap((trail) => trail.moments)
      .sort((a, b) => a.time - b.time || Number(!!a.fault) - Number(!!b.fault))
      .filter(({ time }, nth, all) => time !== all[nth + 1]?.time)
      .slice(-maxMoments);
    this.#merged = { version: this.version, moments };
    return moments;
  }

  /** Marks the session that a node id or a topic names as stale. Returns false if it names none. */
  suspect(address: string): boolean {
    const id = sessionAt(address) ?? "";
    if (streamNamePattern.test(id)) this.#suspects.add(id);
    return id !== "";
  }

  /**
   * Reads the processes and the stale sessions. With `thorough`, also scans for all other changes.
   */
  async refresh(thorough: boolean): Promise<void> {
    this.processes.onChange = (id) => this.suspect(id);
    this.processes = await this.#follow(this.processes, () => new ProcessTrail());
    // A folder that cannot be listed now will be tried again.
    if (thorough) await this.#survey().catch(() => {});
    if (this.#suspects.size === 0) return;
    const suspects = new Set(this.#suspects);
    this.#suspects.clear();
    for (const id of suspects) await this.#date(id);
    const wanted = new Set([...this.newestFirst().slice(0, recentSessions), ...this.#opened]);
    for (const id of this.sessions.keys()) if (!wanted.has(id)) this.sessions.delete(id);
    for (const id of wanted) if (suspects.has(id) || !this.sessions.has(id)) await this.#read(id);
  }

  newestFirst(): string[] {
    return [...this.updated].sort((a, b) => b[1] - a[1]).map(([id]) => id);
  }

  /** Returns a session's index, up to date, and keeps it among those that a page has opened. */
  async session(id: string): Promise<SessionTrail | undefined> {
    this.#opened.delete(id);
    this.#opened.add(id);
    for (const old of [...this.#opened].slice(0, -openedSessions)) this.#opened.delete(old);
    return this.#read(id);
  }

  async plugin(name: string): Promise<PluginTrail> {
    const create = (): PluginTrail => new PluginTrail(name);
    const trail = await this.#follow(this.plugins.get(name) ?? create(), create);
    this.plugins.set(name, trail);
    return trail;
  }

  async #survey(): Promise<void> {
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
      if (changeable) this.#suspects.add(id);
      if (!updated.has(id)) updated.set(id, 0);
    }
    for (const name of plugins.keys()) if (!named.includes(name)) plugins.delete(name);
    for (const name of named) await this.plugin(name);
  }

  async #date(id: string): Promise<void> {
    // A damaged session is listed all the same, and shows its error when it is opened.
    const last = await this.transcript.last(sessionStream(id)).catch(() => ({ at: 1 }));
    if (!last || last.at === this.updated.get(id)) return;
    this.updated.set(id, last.at);
    this.version += 1;
  }

  async #read(id: string): Promise<SessionTrail | undefined> {
    const create = (): SessionTrail => new SessionTrail(id);
    const trail = await this.#follow(this.sessions.get(id) ?? create(), create);
    const exists = trail.position > 0 || trail.problem !== undefined;
    if (exists) this.sessions.set(id, trail);
    else this.sessions.delete(id);
    return this.sessions.get(id);
  }

  async #follow<T extends Trail>(known: T, create: () => T): Promise<T> {
    const { position } = known;
    const trail = (await known.follow(this.transcript)) ? known : create();
    if (trail !== known) await trail.follow(this.transcript);
    if (trail !== known || trail.position !== position) this.version += 1;
    return trail;
  }
}
