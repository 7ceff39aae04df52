// Saves a plugin's state beside its stream, so that a start replays only the last few entries, and
// loads sessions' states when calls need them. Each scope's state is an attachment of its own, and
// one more attachment holds the rest. All of them are caches: a missing one costs a replay.
import { createHash } from "node:crypto";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { StreamShortened } from "../stream/stream-state.ts";
import type { Transcript, Writer } from "../stream/transcript.ts";
import { type Batch, StreamWriter } from "../stream/writer.ts";
import type { PluginBody } from "./entries.ts";
import { pack } from "./packed-map.ts";
import { type PluginSnapshot, PluginState } from "./state.ts";

export interface SnapshotLimits {
  /** How many states are kept in memory. One that is in use, or is not yet saved, always stays. */
  cachedStates: number;
  minBytesBetween: number;
}

/** One scope's state as of `position`. `bytes` is its size as JSON. */
type SavedState = { position: number; bytes: number; value: Json };

const defaultLimits: SnapshotLimits = { cachedStates: 1000, minBytesBetween: 128 * 1024 };
export const snapshotKey = "snapshot";
const maxStatesPerCommit = 256;
const maxBytesPerCommit = 4 * 1024 * 1024;
const maxQuickReplay = 1000;

/** The name is hashed because a store may keep an attachment's key after its session is erased. */
export function savedStateKey(scope: string): string {
  return `state/${createHash("sha256").update(scope).digest("hex").slice(0, 32)}`;
}

export class Snapshots {
  readonly writer: StreamWriter<PluginState, PluginBody>;
  readonly #transcript: Transcript;
  readonly #limits: SnapshotLimits;
  readonly #queue = new SerialQueue();
  /** How many users each scope has. A state that is in use stays in memory. */
  readonly #users = new Map<string, number>();
  /** The size that each state in memory had when it was last saved. */
  readonly #sizes = new Map<string, number>();
  #snapshotBytes = 0;
  #bytesSince = 0;
  #isSaving = false;
  #hasFailed = false;

  private constructor(
    transcript: Transcript,
    writer: StreamWriter<PluginState, PluginBody>,
    limits: SnapshotLimits,
  ) {
    this.#transcript = transcript;
    this.writer = writer;
    this.#limits = limits;
  }

  /** Builds the plugin's state from its last snapshot and the entries after that. */
  static async open(
    transcript: Transcript,
    claimed: Writer,
    name: string,
    limits = defaultLimits,
  ): Promise<Snapshots> {
    let snapshot = (await claimed.attachment(snapshotKey)) as PluginSnapshot | undefined;
    const state = await new PluginState(name, snapshot).replay(transcript).catch((error) => {
      if (!(error instanceof StreamShortened)) throw error;
      snapshot = undefined;
      return new PluginState(name).replay(transcript);
    });
    const snapshots = new Snapshots(transcript, new StreamWriter(state, claimed), limits);
    await snapshots.#load("");
    await snapshots.summariseAll();
    // A long replay makes a snapshot due at once, or a plugin that is often killed would never take one.
    if (state.position - (snapshot?.position ?? 0) > maxQuickReplay)
      snapshots.#bytesSince = Infinity;
    return snapshots;
  }

  /** Runs `work` while the state of `scope` is in memory. The shared state always is. */
  withState<T>(scope: string, work: () => Promise<T>): Promise<T> {
    return scope === "" ? work() : this.#withStates([scope], work);
  }

  /** Loads each state that has changed since its summary was made. */
  async summariseAll(): Promise<void> {
    const { states } = this.writer.state;
    for (const scope of [...states.unsaved]) if (!states.summary(scope)) await this.#load(scope);
  }

  /**
   * Starts a snapshot if one is due after a commit of `bytes`. Snapshots are spaced by their own
   * size, so that what they write stays in proportion to the entries.
   */
  afterCommit(bytes: number): void {
    this.#bytesSince += bytes;
    if (this.#isSaving || !this.#isDue()) return;
    void this.saveOrLog();
  }

  /** A snapshot that fails costs only a longer start, so no call waits for one or fails with it. */
  async saveOrLog(): Promise<void> {
    this.#isSaving = true;
    await this.save().catch((error) => {
      console.error(`It could not save a snapshot of its state: ${messageOf(error)}`);
    });
    this.#isSaving = false;
  }

  save(): Promise<void> {
    return this.#queue.run(async () => {
      [this.#bytesSince, this.#hasFailed] = [0, true];
      await this.#save();
      this.#hasFailed = false;
    });
  }

  /** Resolves once no snapshot is being saved. */
  saved(): Promise<void> {
    return this.#queue.drained();
  }

  #isDue(): boolean {
    const { unsaved } = this.writer.state.states;
    if (unsaved.size > this.#limits.cachedStates && !this.#hasFailed) return true;
    if (this.#bytesSince < this.#limits.minBytesBetween) return false;
    let cost = this.#snapshotBytes / 4;
    for (const scope of unsaved) cost += this.#sizes.get(scope) ?? 0;
    return this.#bytesSince >= cost;
  }

  /**
   * Saves the changed states a few at a time, while calls go on, and then the rest as it was at the
   * start. A state may thus be saved as of a later position than the rest, which `load` allows for.
   */
  async #save(): Promise<void> {
    const { state } = this.writer;
    const { states } = state;
    const [rest, scopes] = [state.snapshotWithoutStates(), states.keys()];
    const [due, deleted] = [[...states.unsaved], [...states.deleted]];
    const finish = (batch: Batch<PluginBody>): void => {
      const snapshot: PluginSnapshot = {
        ...rest,
        scopes: states.saveSummaries(scopes),
        watermarks: [],
        packedWatermarks: pack(rest.watermarks),
      };
      this.#snapshotBytes = JSON.stringify(snapshot).length;
      batch.attach(snapshotKey, snapshot);
      for (const scope of deleted) {
        if (!states.has(scope)) batch.release(savedStateKey(scope));
        this.#sizes.delete(scope);
        batch.afterCommit(() => states.deleted.delete(scope));
      }
    };
    do {
      const next = due.slice(0, maxStatesPerCommit);
      await this.#withStates(next, () =>
        this.writer.commit((batch) => {
          due.splice(0, this.#attachStates(next, batch));
          if (due.length === 0) finish(batch);
        }),
      );
    } while (due.length > 0);
  }

  /** Attaches the first states of `scopes`, up to the size of one commit, and returns how many. */
  #attachStates(scopes: string[], batch: Batch<PluginBody>): number {
    const { states, position } = this.writer.state;
    let total = 0;
    for (const [index, scope] of scopes.entries()) {
      if (total >= maxBytesPerCommit) return index;
      const value = states.get(scope);
      if (value === undefined) continue;
      const bytes = JSON.stringify(value).length;
      total += bytes;
      batch.attach(savedStateKey(scope), { position, bytes, value } satisfies SavedState);
      batch.afterCommit(() => {
        states.unsaved.delete(scope);
        this.#sizes.set(scope, bytes);
      });
    }
    return scopes.length;
  }

  async #withStates<T>(scopes: string[], work: () => Promise<T>): Promise<T> {
    const { states } = this.writer.state;
    for (const scope of scopes) this.#users.set(scope, (this.#users.get(scope) ?? 0) + 1);
    try {
      for (const scope of scopes) if (states.needsLoad(scope)) await this.#load(scope);
      return await work();
    } finally {
      for (const scope of scopes) {
        const users = (this.#users.get(scope) ?? 1) - 1;
        if (users > 0) this.#users.set(scope, users);
        else this.#users.delete(scope);
        states.markUsed(scope);
      }
      this.#unloadOldest();
    }
  }

  async #load(scope: string): Promise<void> {
    const { states } = this.writer.state;
    if (!states.needsLoad(scope)) return;
    const saved = (await this.writer.attachment(savedStateKey(scope))) as SavedState | undefined;
    // Another call may have loaded the state meanwhile, or its session may have been removed.
    if (!states.needsLoad(scope)) return;
    if (!saved) return this.#loadByReplay(scope);
    states.load(scope, saved.value, saved.position);
    this.#sizes.set(scope, saved.bytes);
  }

  async #loadByReplay(scope: string): Promise<void> {
    const { stream, states, position } = this.writer.state;
    const whole = await new PluginState(stream.name).replay(this.#transcript, { until: position });
    if (!states.needsLoad(scope)) return;
    states.load(scope, whole.states.get(scope) ?? null, whole.position);
    states.unsaved.add(scope);
  }

  #unloadOldest(): void {
    const { states } = this.writer.state;
    for (const scope of states.loaded()) {
      if (states.loadedCount <= this.#limits.cachedStates) return;
      if (scope === "" || this.#users.has(scope) || states.unsaved.has(scope)) continue;
      states.unload(scope);
      this.#sizes.delete(scope);
    }
  }
}
