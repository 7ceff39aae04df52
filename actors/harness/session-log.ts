import type { Bus } from "../../protocol/bus.ts";
import { mintCallId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { sessionAddress } from "../../protocol/names.ts";
import { Pulse } from "../../protocol/pulse.ts";
import type { SessionBody } from "../../store/session-entries.ts";
import type { SessionFold } from "../../store/session-fold.ts";
import type { Entry, Writer } from "../../store/transcript.ts";

/** The points of the tool-call cycle at which a harness can be told to kill itself. */
export type KillPoint = "after-return" | "after-append" | "after-announce";

/** Entries that will be committed together. */
export interface Batch {
  /** Checks the entry against the invariants, and lets the fold see it at once. */
  add<B extends SessionBody>(body: B): Entry<B>;
  /** The id for a call that is the next entry added. */
  nextCallId(): string;
  afterCommit(action: () => void): void;
}

/** A session's writer. Durable before visible: it appends, then announces, then acts. */
export class SessionLog {
  readonly fold: SessionFold;
  readonly changes = new Pulse();
  /** Why nothing more will be committed. The fold may then be ahead of the transcript. */
  broken: unknown;
  readonly #writer: Writer;
  readonly #bus: Bus;
  readonly #reach: (point: KillPoint) => void;
  #queue: Promise<unknown> = Promise.resolve();
  #uncommitted = false;

  constructor(fold: SessionFold, writer: Writer, bus: Bus, reach: (point: KillPoint) => void) {
    this.fold = fold;
    this.#writer = writer;
    this.#bus = bus;
    this.#reach = reach;
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  /** Runs `build` alone, then commits what it added. Any failure breaks the log. */
  commit(build: (batch: Batch) => void): Promise<void> {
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
    const { id, position, stream } = this.fold;
    this.#bus.publish(sessionAddress(stream.name), { stream: id, position });
  }

  break(reason: unknown): void {
    this.broken ??= reason;
    this.changes.fire();
  }

  async close(): Promise<void> {
    this.break(new LogosError("stopping", "The session's process is stopping."));
    await this.#queue;
    await this.#writer.close();
  }

  async #commit(build: (batch: Batch) => void): Promise<void> {
    // Calls fail when the bus closes, and those failures say nothing about the calls.
    if (this.broken ?? this.#bus.closed) throw this.broken ?? this.#bus.closed;
    const { fold } = this;
    const bodies: SessionBody[] = [];
    const actions: (() => void)[] = [];
    this.#uncommitted = true;
    build({
      add: (body) => {
        const entry = {
          seq: fold.position + 1,
          at: Date.now(),
          epoch: this.#writer.epoch,
          ...body,
        };
        fold.apply(entry);
        bodies.push(body);
        return entry;
      },
      nextCallId: () => mintCallId(fold.id, fold.position + 1),
      afterCommit: (action) => actions.push(action),
    });
    if (bodies.length > 0) {
      const settlesCall = bodies.some(({ type }) => type === "tool.result");
      await this.#writer.append(bodies);
      if (settlesCall) this.#reach("after-append");
      this.announce();
      if (settlesCall) this.#reach("after-announce");
    }
    this.#uncommitted = false;
    for (const action of actions) action();
    this.changes.fire();
  }
}
