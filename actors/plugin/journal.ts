// Writes and reads a plugin's stream, for the rest of the plugin. Each call's outcome is attached to
// the stream until it is released. Shortening and erasure go through here too, since only the
// stream's writer may change it, and they work whether or not the plugin is running.
import type { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { callTag, keptTag } from "../../store/index/plugin-tags.ts";
import type { EffectHistory } from "../../store/plugin/effect-history.ts";
import { type PluginBody, type PluginEntry, withKept } from "../../store/plugin/entries.ts";
import { type Erasure, planErasure } from "../../store/plugin/erase.ts";
import { ErasedSessions } from "../../store/plugin/erased-sessions.ts";
import { isOwnerScope } from "../../store/plugin/owner-scope.ts";
import {
  outdatesShortening,
  planShortening,
  type Shortening,
  type ShortenOptions,
} from "../../store/plugin/shorten.ts";
import { type SnapshotLimits, Snapshots, savedStateKey } from "../../store/plugin/snapshots.ts";
import type { PluginState } from "../../store/plugin/state.ts";
import { readPages } from "../../store/stream/read.ts";
import { describeStream, type Rewrite, type Transcript } from "../../store/stream/transcript.ts";
import type { Batch, StreamWriter } from "../../store/stream/writer.ts";
import type { RemovedSession } from "../../store/system/removals.ts";
import {
  BasisOutdated,
  PendingRecords,
  type RecordConditions,
  type StateVersion,
} from "./pending-records.ts";

const releaseDelayMs = 1000;
const maxRewriteAttempts = 5;

/** Thrown when an entry that was appended during the planning of a rewrite has outdated the plan. */
class PlanOutdated extends LogosError {
  constructor({ stream }: PluginState) {
    const why = "kept changing while it was being rewritten. Try again.";
    super("conflict", `The ${describeStream(stream)} ${why}`);
  }
}

export class Journal {
  /** The committed state. Unlike a session's, it is never ahead of the stream. */
  readonly state: PluginState;
  /** Fires after each commit. */
  readonly changes: ChangeSignal;
  /** Fires with each scope whose state a commit has changed. */
  readonly scopeChanges = new Listeners<[scope: string]>();
  /** How far the stream of removed sessions has been read. The next commit records any advance. */
  removalsRead: number;
  readonly #transcript: Transcript;
  readonly #writer: StreamWriter<PluginState, PluginBody>;
  readonly #pending: PendingRecords;
  /** Releases are not worth a disk sync of their own, so they wait for the next commit. */
  readonly #releases = new Map<string, number>();
  #releaseTimer: NodeJS.Timeout | undefined;
  readonly #snapshots: Snapshots;
  readonly #rewriteQueue = new SerialQueue();
  #rewrites = 0;

  private constructor(transcript: Transcript, snapshots: Snapshots) {
    this.#transcript = transcript;
    this.#snapshots = snapshots;
    this.#writer = snapshots.writer;
    this.state = this.#writer.state;
    this.changes = this.#writer.changes;
    this.removalsRead = this.state.removalsRead;
    this.#pending = new PendingRecords(this.state.states, (build) => this.#commit(build));
  }

  static async open(
    transcript: Transcript,
    name: string,
    limits?: SnapshotLimits,
  ): Promise<Journal> {
    const writer = await transcript.claim({ kind: "plugin", name });
    try {
      return new Journal(transcript, await Snapshots.open(transcript, writer, name, limits));
    } catch (error) {
      await writer.close();
      throw error;
    }
  }

  /** Goes up whenever the stream is shortened or erased, which outdates what was read from it. */
  get rewrites(): number {
    return this.#rewrites;
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  /** Runs `work` while the state of `scope` is in memory, as it must be for `state.states.get`. */
  withState<T>(scope: string, work: () => Promise<T>): Promise<T> {
    return this.#snapshots.withState(scope, work);
  }

  /**
   * Commits an entry, with any others that are ready. The order of the calls is kept for a scope
   * whose state is in memory.
   */
  record(body: PluginBody, outcome?: Outcome, conditions?: RecordConditions): Promise<void> {
    const scope = ("scope" in body && body.scope) || "";
    return this.withState(scope, async () => this.#pending.add({ body, outcome, ...conditions }));
  }

  /** Returns a scope's state with the changes that are not yet committed. Nothing may act on those. */
  latestVersion(scope: string): StateVersion {
    return this.#pending.latestVersion(scope);
  }

  /** Resolves once each `record` that has been called so far has ended. */
  settled(): Promise<void> {
    return this.#pending.settled();
  }

  /** Commits the entries together. They may migrate states that are not in memory. */
  async recordAll(bodies: PluginBody[]): Promise<void> {
    const { states } = this.state;
    // A session may have been removed since its state's migration was worked out.
    const current = (body: PluginBody): PluginBody =>
      body.type === "migrated"
        ? { ...body, changes: body.changes.filter(({ scope }) => states.has(scope)) }
        : body;
    await this.#commit(() => bodies.map(current));
    if ([...states.unsaved].every((scope) => states.summary(scope))) return;
    // A snapshot goes through the migrated states a few at a time, and so needs little memory.
    await this.#snapshots.saveOrLog();
    await this.#snapshots.summariseAll();
  }

  /** Drops the state, the outcomes and the watermarks of sessions that were removed. */
  forget(removed: { sessions: string[]; callers: string[] }, upTo: number): Promise<void> {
    return this.#forget(() => removed, upTo);
  }

  /**
   * Replaces the entries that were written before a time by a snapshot of what they add up to. The
   * calls in them can then no longer be undone. Calls go on meanwhile.
   */
  shorten(options: ShortenOptions & { dryRun?: boolean }): Promise<Shortening> {
    return this.#planAndRewrite(async () => {
      const plan = await planShortening(this.#transcript, this.state.stream.name, options);
      const { entries, bytes, rewrite, readUpTo } = plan;
      if (rewrite && !options.dryRun) {
        await this.#rewrite(rewrite, readUpTo, outdatesShortening);
        await this.#snapshots.saveOrLog();
      }
      return { entries, bytes };
    });
  }

  /**
   * Erases sessions that were removed, and whose calls have been stopped. It can be run again after
   * a kill. The bytes that it replaces stay in the store until `Transcript.scrub`. With
   * `keepsStates`, a state that direct calls have made under one of the names since its removal stays,
   * and so do the sessions' fields in other states.
   */
  erase(removed: RemovedSession[], { keepsStates = false } = {}): Promise<Erasure> {
    return this.#planAndRewrite(async () => {
      const since = this.state.position;
      const sessions = await this.#forgetErased(removed, keepsStates);
      const plan = await planErasure(this.#transcript, this.state, sessions);
      const { rewrite, deletions, ...erasure } = plan;
      if (deletions) {
        // A rewrite must leave each state as it is now, so the fields are first deleted in the usual way.
        await Promise.all(deletions.map((change) => this.record({ type: "step", ...change })));
        throw new PlanOutdated(this.state);
      }
      if (!rewrite) return erasure;
      // The snapshot is replaced first, because a run after a kill looks only at the entries.
      this.state.disown((call) => sessions.madeCall(call));
      await this.#snapshots.save();
      await this.#rewrite(rewrite, since, (entry) => sessions.wrote(entry));
      return erasure;
    });
  }

  /** Reads one entry. Anchors can be large, so the state keeps only their positions. */
  async entry<Body>(seq: number): Promise<Body> {
    const { stream } = this.state;
    const entry = await this.#transcript.entry(stream, seq);
    if (entry && entry.type !== "segment" && entry.type !== "snapshot") return entry as Body;
    for await (const page of this.#transcript.find(stream, { tags: [keptTag(seq)] })) {
      const copies = (page as PluginEntry[]).flatMap((each) => withKept(each).slice(1));
      const copy = copies.find((each) => each.seq === seq);
      if (copy) return copy as Body;
    }
    throw new LogosError("bad_transcript", `The ${describeStream(stream)} has no entry ${seq}.`);
  }

  async wasUndone(call: string): Promise<boolean> {
    const isUndo = (entry: PluginEntry): boolean =>
      entry.type === "undone" && entry.call === call && entry.by !== undefined;
    for await (const page of this.#transcript.find(this.state.stream, { tags: [callTag(call)] }))
      if ((page as PluginEntry[]).flatMap(withKept).some(isUndo)) return true;
    return false;
  }

  /** Brings `history` up to the last commit. */
  readInto(history: EffectHistory): Promise<EffectHistory> {
    return history.read(this.#transcript, this.state.position);
  }

  async outcome(call: string): Promise<Outcome | undefined> {
    return (await this.#writer.attachment(call)) as Outcome | undefined;
  }

  release(caller: string, upTo: number): void {
    if (this.state.retainedUpTo(caller, upTo).length === 0) return;
    this.#releases.set(caller, Math.max(upTo, this.#releases.get(caller) ?? 0));
    this.#releaseTimer ??= setTimeout(() => void this.#commitReleases(), releaseDelayMs);
  }

  async close(): Promise<void> {
    await this.#rewriteQueue.drained();
    await this.settled();
    await this.#commitReleases();
    await this.#snapshots.saved();
    await this.#writer.close();
  }

  async #forget(
    list: () => { sessions: string[]; callers: string[] },
    upTo: number,
  ): Promise<void> {
    const { state } = this;
    await this.#writer.commit((batch) => {
      const removed = list();
      // An owner with no state is listed too, to mark which of the calls for that owner came before.
      const sessions = removed.sessions.filter(
        (name) => state.states.has(name) || isOwnerScope(name),
      );
      const callers = removed.callers.filter((id) => state.knows(id));
      batch.afterCommit(() => {
        this.removalsRead = Math.max(upTo, this.removalsRead);
        for (const session of sessions) this.scopeChanges.fire(session);
      });
      if (sessions.length + callers.length === 0) return;
      batch.add({ type: "forgotten", upTo: Math.max(upTo, this.removalsRead), sessions, callers });
      for (const session of sessions) batch.release(savedStateKey(session));
      for (const caller of callers) {
        this.#releases.delete(caller);
        for (const call of state.retainedUpTo(caller, Infinity)) batch.release(call);
      }
    });
  }

  /** Drops what the plugin still keeps for sessions that are to be erased, as after a direct call. */
  async #forgetErased(removed: RemovedSession[], keepsStates: boolean): Promise<ErasedSessions> {
    const changed = new Set<string>();
    const stopListening = this.scopeChanges.listen((scope) => changed.add(scope));
    try {
      const stored = [...(await this.#transcript.list("session"))];
      for (const { name, owner } of removed) {
        if (owner === undefined) continue;
        const since = await this.#transcript.index.query({ order: "oldest", owner, limit: 1 });
        if (since.length > 0) stored.push(name);
      }
      const names = keepsStates ? removed.map(({ name }) => name) : [];
      const withState = names.filter((name) => this.state.states.has(name));
      const erased = new ErasedSessions(removed, [...stored, ...withState], keepsStates);
      // A state that has changed since the names were looked up may be that of a new session.
      const isLeftOver = (name: string): boolean =>
        erased.isUnused(name) && !changed.has(name) && this.state.states.has(name);
      const list = () => ({
        sessions: [...erased.names].filter(isLeftOver),
        callers: [...erased.ids],
      });
      await this.#forget(list, this.removalsRead);
      return erased;
    } finally {
      stopListening();
    }
  }

  /** Runs one shortening or erasure at a time, and starts it again if its plan is outdated. */
  #planAndRewrite<T>(attempt: () => Promise<T>): Promise<T> {
    return this.#rewriteQueue.run(async () => {
      for (let attempts = 1; ; attempts += 1) {
        try {
          return await attempt();
        } catch (error) {
          const isOutdated = error instanceof PlanOutdated || error instanceof BasisOutdated;
          if (!isOutdated || attempts === maxRewriteAttempts) throw error;
        }
      }
    });
  }

  /** Makes the change, unless an entry after position `since` outdates it. */
  #rewrite(
    change: Rewrite,
    since: number,
    outdates: (entry: PluginEntry) => boolean,
  ): Promise<void> {
    return this.#writer
      .rewrite(async () => {
        for await (const page of readPages<PluginEntry>(this.#transcript, this.state.stream, since))
          if (page.some(outdates)) throw new PlanOutdated(this.state);
        this.#rewrites += 1;
        return change;
      })
      .finally(() => {
        // A history that was begun during the change is outdated as well.
        this.#rewrites += 1;
      });
  }

  async #commitReleases(): Promise<void> {
    // Releases that cannot be committed stay due, and go with the next commit.
    if (this.#releases.size > 0) await this.#commit(() => []).catch(() => {});
    clearTimeout(this.#releaseTimer);
    this.#releaseTimer = undefined;
  }

  #commit(build: (batch: Batch<PluginBody>) => PluginBody[]): Promise<void> {
    return this.#writer.commit((batch) => {
      const own = build(batch);
      const bodies = [...this.#dueReleases(batch), ...this.#dueRemovals(), ...own];
      for (const body of bodies) batch.add(body);
      batch.afterCommit(() => {
        this.#snapshots.afterCommit(JSON.stringify(bodies).length);
        for (const body of own) if ("patch" in body) this.scopeChanges.fire(body.scope ?? "");
      });
    });
  }

  #dueReleases(batch: Batch<PluginBody>): PluginBody[] {
    return [...this.#releases].map(([caller, upTo]) => {
      for (const call of this.state.retainedUpTo(caller, upTo)) batch.release(call);
      batch.afterCommit(() => this.#releases.get(caller) === upTo && this.#releases.delete(caller));
      return { type: "released", caller, upTo };
    });
  }

  /** Records `removalsRead`, so that a later process does not apply an old removal to a new session. */
  #dueRemovals(): PluginBody[] {
    const upTo = this.removalsRead;
    if (upTo <= this.state.removalsRead) return [];
    return [{ type: "forgotten", upTo, sessions: [], callers: [] }];
  }
}
