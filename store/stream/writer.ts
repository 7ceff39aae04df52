// The one way in which a session, a plugin and the assembly append to their streams. A commit waits
// for those ahead of it, is checked against the stream's invariants, is appended, and is then
// announced. An entry that a replay would refuse therefore never reaches the disk.

import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { SessionSummary } from "../index/summary.ts";
import type { StreamState } from "./stream-state.ts";
import type { Attachments, Body, Entry, Rewrite, Writer } from "./transcript.ts";

/** Entries and attachments that will be committed together. */
export interface Batch<B extends Body> {
  add<Added extends B>(body: Added): Entry<Added>;
  attach(key: string, value: Json): void;
  /** Deletes the attachment. */
  release(key: string): void;
  afterCommit(action: () => void): void;
}

interface CommitHooks<B extends Body> {
  /** Returns the summary to commit with the batch that has just been built. */
  summarise?(): SessionSummary;
  /** Runs before any listener is notified of a commit. */
  afterAppend?(entries: Entry<B>[]): Promise<void> | void;
}

/**
 * Commits batches to one stream, and keeps its `state` up to date. A state that has `copyToCheck`
 * shows only what is committed, and a failed commit leaves the writer usable. A state without it
 * applies each entry as it is added, so that the rest of the batch can depend on that entry. That
 * state is ahead of the stream if the commit fails, which breaks the writer.
 */
export class StreamWriter<State extends StreamState, B extends Body> {
  readonly state: State;
  /** Fires after each commit, and when the writer breaks. */
  readonly changes = new ChangeSignal();
  /** Why nothing more will be committed. */
  broken: unknown;
  readonly #writer: Writer;
  readonly #hooks: CommitHooks<B>;
  readonly #queue = new SerialQueue();
  #isCommitting = false;

  /** `state` must be at the stream's end. */
  constructor(state: State, writer: Writer, hooks: CommitHooks<B> = {}) {
    this.state = state;
    this.#writer = writer;
    this.#hooks = hooks;
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  /**
   * Runs `build` while no other commit is under way, so that what it reads of the state is still
   * true when its batch is committed.
   */
  commit<T>(build: (batch: Batch<B>) => T): Promise<T> {
    return this.#queue.run(async () => {
      if (this.broken) throw this.broken;
      try {
        return await this.#commit(build);
      } catch (error) {
        if (!this.state.copyToCheck) this.break(error);
        throw error;
      }
    });
  }

  /** Waits until `test` is true of what has been committed. */
  until(test: () => boolean, signal?: AbortSignal): Promise<void> {
    return this.changes.until(() => {
      if (this.broken) throw this.broken;
      return !this.#isCommitting && test();
    }, signal);
  }

  attachment(key: string): Promise<Json | undefined> {
    return this.#writer.attachment(key);
  }

  /** Rewrites the stream's past while no commit is under way. The state must not depend on the change. */
  rewrite(build: () => Rewrite | Promise<Rewrite>): Promise<void> {
    return this.#queue.run(async () => {
      if (this.broken) throw this.broken;
      await this.#writer.rewrite(await build());
    });
  }

  break(reason: unknown): void {
    this.broken ??= reason;
    this.changes.fire();
  }

  async close(): Promise<void> {
    await this.#queue.drained();
    await this.#writer.close();
  }

  async #commit<T>(build: (batch: Batch<B>) => T): Promise<T> {
    const batch = new OpenBatch<B>(this.state, this.epoch);
    this.#isCommitting = !this.state.copyToCheck;
    const built = build(batch);
    batch.check();
    if (!batch.isEmpty) {
      const entries = await this.#writer.append(batch.bodies, {
        ...batch.attachments,
        summary: this.#hooks.summarise?.(),
      });
      if (this.state.copyToCheck) for (const entry of entries) this.state.apply(entry);
      // Await only if there is a hook. Otherwise the state and the batch's actions take effect in
      // the same tick.
      if (this.#hooks.afterAppend) await this.#hooks.afterAppend(entries);
    }
    this.#isCommitting = false;
    for (const action of batch.actions) action();
    // `until` skips its test while the state is ahead, so notify even after an empty batch.
    if (!batch.isEmpty || !this.state.copyToCheck) this.changes.fire();
    return built;
  }
}

class OpenBatch<B extends Body> implements Batch<B> {
  readonly bodies: B[] = [];
  readonly actions: (() => void)[] = [];
  readonly attachments: Attachments = {};
  readonly #state: StreamState;
  readonly #epoch: number;
  readonly #start: number;
  readonly #entries: Entry[] = [];
  /** Why an entry was refused. The error is kept because `build` may catch it and go on. */
  #refusal: unknown;

  constructor(state: StreamState, epoch: number) {
    this.#state = state;
    this.#epoch = epoch;
    this.#start = state.position;
  }

  get isEmpty(): boolean {
    return this.bodies.length === 0 && !this.attachments.attach && !this.attachments.release;
  }

  add<Added extends B>(body: Added): Entry<Added> {
    const seq = this.#start + this.bodies.length + 1;
    const entry = { seq, at: Date.now(), epoch: this.#epoch, ...body };
    if (!this.#state.copyToCheck) this.#apply(this.#state, entry);
    this.bodies.push(body);
    this.#entries.push(entry);
    return entry;
  }

  attach(key: string, value: Json): void {
    this.attachments.attach ??= [];
    this.attachments.attach.push([key, value]);
  }

  release(key: string): void {
    this.attachments.release ??= [];
    this.attachments.release.push(key);
  }

  afterCommit(action: () => void): void {
    this.actions.push(action);
  }

  /** Throws if any entry breaks an invariant. */
  check(): void {
    if (this.#refusal) throw this.#refusal;
    const copy = this.#entries.length > 0 && this.#state.copyToCheck?.(this.#entries);
    if (copy) for (const entry of this.#entries) this.#apply(copy, entry);
  }

  #apply(state: StreamState, entry: Entry): void {
    try {
      state.apply(entry);
    } catch (cause) {
      const message = `A "${entry.type}" entry was not recorded. With it: ${messageOf(cause)}`;
      this.#refusal ??= new LogosError("internal", message, { cause });
      throw this.#refusal;
    }
  }
}
