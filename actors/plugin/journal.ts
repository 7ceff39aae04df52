// Writes and reads a plugin's stream, for the rest of the plugin. Two things are attached to the
// stream: each call's outcome, until it is released, and a snapshot of the state for a quick start.
import type { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type { PluginBody } from "../../store/plugin/entries.ts";
import { type PluginSnapshot, PluginState } from "../../store/plugin/state.ts";
import type { StreamState } from "../../store/stream/stream-state.ts";
import { describeStream, type Transcript } from "../../store/stream/transcript.ts";
import { type Batch, StreamWriter } from "../../store/stream/writer.ts";

const snapshotKey = "snapshot";
const minBytesBetweenSnapshots = 256 * 1024;
const releaseDelayMs = 1000;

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
  /** Releases are not worth a disk sync of their own, so they wait for the next commit. */
  readonly #releases = new Map<string, number>();
  #releaseTimer: NodeJS.Timeout | undefined;
  #bytesUntilSnapshot: number;

  private constructor(
    transcript: Transcript,
    writer: StreamWriter<PluginState, PluginBody>,
    bytesUntilSnapshot: number,
  ) {
    this.#transcript = transcript;
    this.#writer = writer;
    this.state = writer.state;
    this.changes = writer.changes;
    this.removalsRead = this.state.removalsRead;
    this.#bytesUntilSnapshot = bytesUntilSnapshot;
  }

  static async open(transcript: Transcript, name: string): Promise<Journal> {
    const writer = await transcript.claim({ kind: "plugin", name });
    const snapshot = (await writer.attachment(snapshotKey)) as PluginSnapshot | undefined;
    const state = await new PluginState(name, snapshot).replay(transcript);
    // A long replay makes a snapshot due at once, or a plugin that is often killed would never take one.
    const longTail = state.position - (snapshot?.position ?? 0) > 1000;
    const bytesUntilSnapshot = longTail ? 0 : minBytesBetweenSnapshots;
    return new Journal(transcript, new StreamWriter(state, writer), bytesUntilSnapshot);
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  /** `precondition` runs once the commits ahead have been made. If it throws, nothing is recorded. */
  record(body: PluginBody, outcome?: Outcome, precondition?: () => void): Promise<void> {
    return this.#commit((batch) => {
      precondition?.();
      if (outcome && "call" in body) batch.attach(body.call, outcome);
      return [body];
    });
  }

  recordAll(bodies: PluginBody[]): Promise<void> {
    return this.#commit(() => bodies);
  }

  /** Drops the state, the outcomes and the watermarks of sessions that were removed. */
  async forget(removed: { sessions: string[]; callers: string[] }, upTo: number): Promise<void> {
    const { state } = this;
    await this.#writer.commit((batch) => {
      const sessions = removed.sessions.filter((name) => state.states.has(name));
      const callers = removed.callers.filter((id) => state.knows(id));
      batch.afterCommit(() => {
        this.removalsRead = Math.max(upTo, this.removalsRead);
        for (const session of sessions) this.scopeChanges.fire(session);
      });
      if (sessions.length + callers.length === 0) return;
      batch.add({ type: "forgotten", upTo: Math.max(upTo, this.removalsRead), sessions, callers });
      for (const caller of callers) {
        this.#releases.delete(caller);
        for (const call of state.retainedUpTo(caller, Infinity)) batch.release(call);
      }
    });
  }

  /** Reads one entry. Anchors can be large, so the state keeps only their positions. */
  async entry<Body>(seq: number): Promise<Body> {
    for await (const [entry] of this.#transcript.read(this.state.stream, seq - 1))
      return entry as Body;
    throw new LogosError(
      "bad_transcript",
      `The ${describeStream(this.state.stream)} has no entry ${seq}.`,
    );
  }

  replayInto<Other extends StreamState>(other: Other): Promise<Other> {
    return other.replay(this.#transcript);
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
    await this.#commitReleases();
    await this.#writer.close();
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
      this.#attachDueSnapshot(bodies, batch);
      batch.afterCommit(() => {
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

  /** Snapshots are spaced by their own size, so they at most double what is written. */
  #attachDueSnapshot(bodies: PluginBody[], batch: Batch<PluginBody>): void {
    this.#bytesUntilSnapshot -= JSON.stringify(bodies).length;
    if (this.#bytesUntilSnapshot > 0) return;
    const snapshot = this.state.snapshot();
    this.#bytesUntilSnapshot = Math.max(minBytesBetweenSnapshots, JSON.stringify(snapshot).length);
    batch.attach(snapshotKey, snapshot);
  }
}
