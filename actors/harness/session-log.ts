import type { Bus } from "../../protocol/bus.ts";
import { mintCallId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { sessionAddress } from "../../protocol/names.ts";
import { Pulse } from "../../protocol/pulse.ts";
import type { SessionBody } from "../../store/session-entries.ts";
import type { SessionFold } from "../../store/session-fold.ts";
import type { Entry, Writer } from "../../store/transcript.ts";
import type { Moment, Reach } from "../points.ts";

/** Entries that will be committed together. */
export interface Batch {
  /** Checks the entry against the invariants, and lets the fold see it at once. */
  add<B extends SessionBody>(body: B): Entry<B>;
  /** The id for a call that is the next entry added. */
  nextCallId(): string;
  afterCommit(action: () => void): void;
}

/** Within a turn. Each announcement wakes the router and every listener, and a later one covers it. */
const announceEveryMs = 10;
const maxRecentChars = 64 * 1024;

/** A session's writer. Durable before visible: it appends, then announces, then acts. */
export class SessionLog {
  readonly fold: SessionFold;
  readonly changes = new Pulse();
  /** Why nothing more will be committed. The fold may then be ahead of the transcript. */
  broken: unknown;
  /** Adds to every batch whatever has become due through it. */
  complete: (batch: Batch) => void = () => {};
  readonly #writer: Writer;
  readonly #bus: Bus;
  readonly #reach: Reach;
  #queue: Promise<unknown> = Promise.resolve();
  #uncommitted = false;
  #committed: number;
  #announced = 0;
  #pause: NodeJS.Timeout | undefined;
  /** The last entries committed, each as JSON. The newest is the one at `#committed`. */
  #recent: string[] = [];
  #recentChars = 0;

  constructor(fold: SessionFold, writer: Writer, bus: Bus, reach: Reach) {
    this.fold = fold;
    this.#committed = fold.position;
    this.#writer = writer;
    this.#bus = bus;
    this.#reach = reach;
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  /** Runs `build` alone, then commits what it added. Any failure breaks the log. */
  commit<T>(build: (batch: Batch) => T): Promise<T> {
    const done = this.#queue.then(() => this.#commit(build));
    this.#queue = done.catch((error) => this.break(error));
    return done;
  }

  /** For callers with nothing to do about a failure, which `broken` reports in any case. */
  post(build: (batch: Batch) => void): void {
    this.commit(build).catch(() => {});
  }

  /** Waits until `test` holds of what has been committed. */
  until(test: () => boolean, signal?: AbortSignal): Promise<void> {
    return this.changes.until(() => {
      if (this.broken) throw this.broken;
      return !this.#uncommitted && test();
    }, signal);
  }

  announce(): void {
    const { id, stream } = this.fold;
    this.#announced = this.#committed;
    this.#bus.publish(sessionAddress(stream.name), { stream: id, position: this.#announced });
  }

  /** The entries up to `position` that were not taken before, as a JSON array, unless too long. */
  takeRecent(position: number): string {
    const taken = this.#recent.splice(0, this.#recent.length - (this.#committed - position));
    for (const text of taken) this.#recentChars -= text.length;
    return `[${taken.join()}]`;
  }

  break(reason: unknown): void {
    this.broken ??= reason;
    this.changes.fire();
  }

  async close(): Promise<void> {
    this.break(new LogosError("stopping", "The session's process is stopping."));
    await this.#queue;
    this.#endPause();
    await this.#writer.close();
  }

  #remember(entries: Entry[]): void {
    for (const entry of entries) {
      const text = JSON.stringify(entry);
      this.#recent.push(text);
      this.#recentChars += text.length;
    }
    this.#committed += entries.length;
    if (this.#recentChars > maxRecentChars) this.takeRecent(this.#committed);
  }

  #announceSoon(): void {
    if (this.#pause) return;
    this.announce();
    this.#pause = setTimeout(() => this.#endPause(), announceEveryMs).unref();
  }

  #endPause(): void {
    if (!this.#pause) return;
    clearTimeout(this.#pause);
    this.#pause = undefined;
    if (this.#announced < this.#committed && !this.#bus.closed) this.#announceSoon();
  }

  async #commit<T>(build: (batch: Batch) => T): Promise<T> {
    // Calls fail when the bus closes, and those failures say nothing about the calls.
    if (this.broken ?? this.#bus.closed) throw this.broken ?? this.#bus.closed;
    const { fold } = this;
    const bodies: SessionBody[] = [];
    const actions: (() => void)[] = [];
    let settled: Omit<Moment, "point"> | undefined;
    this.#uncommitted = true;
    const batch: Batch = {
      add: (body) => {
        const entry = {
          seq: fold.position + 1,
          at: Date.now(),
          epoch: this.#writer.epoch,
          ...body,
        };
        const call = this.#reach && body.type === "tool.result" && fold.calls.open.get(body.call);
        if (call && call.type === "tool.call")
          settled = { call: call.call, tool: call.name, session: fold.stream.name };
        fold.apply(entry);
        bodies.push(body);
        return entry;
      },
      nextCallId: () => mintCallId(fold.id, fold.position + 1),
      afterCommit: (action) => actions.push(action),
    };
    const built = build(batch);
    this.complete(batch);
    if (bodies.length > 0) {
      this.#remember(await this.#writer.append(bodies));
      if (settled) await this.#reach?.({ point: "after-append", ...settled });
      if (fold.unfinished && !settled) this.#announceSoon();
      else this.announce();
      if (settled) await this.#reach?.({ point: "after-announce", ...settled });
    }
    this.#uncommitted = false;
    for (const action of actions) action();
    this.changes.fire();
    return built;
  }
}
