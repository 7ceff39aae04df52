// Keeps an index of the processes, of each plugin and of the sessions that are shown, all read from
// the transcript. `Inspector` refreshes them, and the views are computed from them.

import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import { LogosError } from "../../../protocol/errors.ts";
import { sessionAddress, sessionAt, streamNamePattern } from "../../../protocol/names.ts";
import { loadSession } from "../../../store/session/load.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import type { Schedule } from "../../../store/system/schedules.ts";
import { Activity } from "./activity.ts";
import { PluginIndex } from "./plugin-index.ts";
import { ProcessIndex } from "./process-index.ts";
import { ScheduleIndex } from "./schedule-index.ts";
import { SessionIndex } from "./session-index.ts";
import { SessionList } from "./session-list.ts";
import type { StreamIndex, TimelineEvent } from "./stream-index.ts";

/** How many sessions are kept in memory: the most recent, and those that a page has opened. */
const recentSessions = 50;
const openedSessions = 20;
/** A longer session is read from its checkpoint until a page opens it. */
const maxUnopenedEntries = 5000;
const maxEvents = 100_000;

/** All that the inspector knows. */
export class History {
  readonly transcript: Transcript;
  processes = this.#newProcessIndex();
  readonly plugins = new Map<string, PluginIndex>();
  readonly sessions = new Map<string, SessionIndex>();
  readonly list: SessionList;
  readonly activity: Activity;
  /** A counter that goes up with each change. */
  version = 0;
  readonly #stale = new Set<string>();
  readonly #opened = new BoundedMap<string, true>(openedSessions);
  #schedules = new ScheduleIndex();
  #merged: { version: number; events: TimelineEvent[] } | undefined;

  constructor(transcript: Transcript) {
    this.transcript = transcript;
    this.list = new SessionList(transcript);
    this.activity = new Activity(transcript);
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
    const stale = new Set(this.#stale);
    this.#stale.clear();
    const isListBehind = thorough || stale.size > 0;
    if (isListBehind && (await this.list.refresh())) this.version += 1;
    const recent = new Map(this.list.newest.slice(0, recentSessions).map((row) => [row.id, row]));
    const wanted = new Set([...recent.keys(), ...this.#opened.keys()]);
    for (const id of this.sessions.keys()) if (!wanted.has(id)) this.sessions.delete(id);
    for (const id of wanted) {
      const [known, summary] = [this.sessions.get(id), recent.get(id)];
      // Announcements can be lost, so a scan also reads any session that has a process or has moved.
      const mayHaveMoved =
        summary?.seq !== known?.position || this.processes.now.has(sessionAddress(id));
      const isLong = (summary?.seq ?? 0) > maxUnopenedEntries && !this.#opened.has(id);
      if (stale.has(id) || (isListBehind && !known) || (thorough && mayHaveMoved))
        await this.#read(id, !isLong);
    }
  }

  /** Returns a session's index, up to date, and keeps it among those that a page has opened. */
  async session(id: string): Promise<SessionIndex | undefined> {
    this.#opened.set(id, true);
    return this.#read(id, true);
  }

  /** Like `session`, but for a time before a fork was made it returns the original, if that is still there. */
  async sessionAt(id: string, time: number): Promise<SessionIndex | undefined> {
    const index = await this.session(id);
    const from = index && time < index.forkedAt && index.state.forkedFrom;
    const original = from ? await this.session(from) : undefined;
    // The original may have been removed, and its id given to a later session.
    const isOriginal = index && original && original.state.createdAt < index.forkedAt;
    return isOriginal ? this.sessionAt(original.id, time) : index;
  }

  /** Whether some sessions are not among those whose events have been read. */
  get leavesOutSessions(): boolean {
    return this.list.newest.some(({ id }) => !this.sessions.get(id)?.isWhole);
  }

  async plugin(name: string): Promise<PluginIndex> {
    const create = (): PluginIndex => new PluginIndex(name);
    const index = await this.#follow(this.plugins.get(name) ?? create(), create);
    this.plugins.set(name, index);
    return index;
  }

  /** Returns the schedules, up to date. Their stream is read only while a page shows them. */
  async schedules(): Promise<Schedule[]> {
    const index = await this.#follow(this.#schedules, () => new ScheduleIndex());
    // An index that has failed may have passed over an entry, so the next read starts afresh.
    this.#schedules = index.problem === undefined ? index : new ScheduleIndex();
    if (index.problem !== undefined) throw new LogosError("bad_transcript", index.problem);
    return [...index.state.schedules.values()];
  }

  #newProcessIndex(): ProcessIndex {
    return new ProcessIndex((id) => this.markStale(id));
  }

  async #scan(): Promise<void> {
    const { transcript, plugins } = this;
    const named = await transcript.list("plugin");
    for (const name of plugins.keys()) if (!named.includes(name)) plugins.delete(name);
    for (const name of named) await this.plugin(name);
  }

  async #read(id: string, whole: boolean): Promise<SessionIndex | undefined> {
    const create = (): SessionIndex => new SessionIndex(id);
    let known = this.sessions.get(id);
    if (whole && !known?.isWhole) known = create();
    // A session that cannot be loaded is read from its start, which shows what is wrong with it.
    known ??= await loadSession(this.transcript, id).then(
      (state) => new SessionIndex(id, state.position > 0 ? state : undefined),
      create,
    );
    const index = await this.#follow(known, create);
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
