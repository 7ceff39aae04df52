// Makes a plugin forget the sessions that were removed. The plugin reads the record of removals when
// it starts, when one is announced or an announcement may have been lost, and before a new caller
// sees a session's state. The last is what keeps a new session from inheriting the state of one with
// the same id.
import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import { SerialQueue } from "../../../protocol/async/serial-queue.ts";
import type { Bus, Request } from "../../../protocol/bus/bus.ts";
import { originOf } from "../../../protocol/call-id.ts";
import { messageOf } from "../../../protocol/errors.ts";
import { removalTopic, sessionAt, systemNodes } from "../../../protocol/names.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import { removalStream, removalsAfter } from "../../../store/system/removals.ts";
import type { Journal } from "../journal.ts";

const maxCheckedCallers = 1000;

/** What the follower needs of the running plugin. */
export interface RemovalListener {
  /** Stops the calls of removed sessions, given their unique ids, and resolves once those have ended. */
  stopCalls(callers: string[]): Promise<void>;
  isStopping(): boolean;
}

export class RemovalFollower {
  readonly #journal: Journal;
  readonly #transcript: Transcript;
  #listener: RemovalListener | undefined;
  readonly #queue = new SerialQueue();
  /** The read that is queued and has not begun. Whoever asks meanwhile can share it. */
  #next: Promise<void> | undefined;
  /** By the unique id of a session, the read that its first call made. */
  readonly #checked = new BoundedMap<string, Promise<void>>(maxCheckedCallers);

  constructor(journal: Journal, transcript: Transcript) {
    this.#journal = journal;
    this.#transcript = transcript;
  }

  /** Follows the removals that were made while the plugin had no process. */
  async open(): Promise<void> {
    const journal = this.#journal;
    if (!journal.state.isEmpty) return this.#catchUpOrLog();
    // A plugin that keeps nothing has nothing to forget, however many removals there have been.
    const last = await this.#transcript.last(removalStream).catch(logFailure);
    journal.removalsRead = last?.seq ?? journal.removalsRead;
  }

  /**
   * Reads the record at each announcement. Call this before the plugin registers. The router then has
   * the subscription before `watchSupervisor` first reads, and no removal can fall between the two.
   */
  subscribe(bus: Bus, listener: RemovalListener): void {
    this.#listener = listener;
    bus.subscribe(removalTopic, () => this.#readUnlessStopping());
  }

  /**
   * An announcement is lost while this plugin or the supervisor is off the bus. So this reads the record
   * whenever both are there again, as they are when the plugin begins to serve.
   */
  watchSupervisor(bus: Bus): void {
    let supervisor: unknown;
    const look = (): void => {
      const before = supervisor;
      supervisor = bus.connected && bus.table.node(systemNodes.supervisor);
      if (supervisor && supervisor !== before && !this.#journal.state.isEmpty)
        this.#readUnlessStopping();
    };
    bus.changes.listen(look);
    look();
  }

  /**
   * Resolves once a call that names a session cannot see the state of an earlier one with that id. A
   * session's own calls need one read between them, since a later session has another unique id.
   */
  beforeCall({ id, from }: Request): Promise<void> {
    const { caller } = originOf(id);
    const checked = this.#checked.get(caller);
    if (checked) return checked;
    const reading = this.#catchUp();
    if (sessionAt(from) === undefined) return reading;
    this.#checked.set(caller, reading);
    reading.catch(() => this.#checked.delete(caller));
    return reading;
  }

  /** Resolves once every removal that was recorded before this call has been followed. */
  #catchUp(): Promise<void> {
    this.#next ??= this.#queue.run(async () => {
      this.#next = undefined;
      const pages = removalsAfter(this.#transcript, this.#journal.removalsRead);
      for await (const { sessions, upTo } of pages) {
        const callers = sessions.flatMap(({ ids }) => ids);
        const stopped = this.#listener?.stopCalls(callers) ?? Promise.resolve();
        await this.#journal.forget({ sessions: sessions.map(({ name }) => name), callers }, upTo);
        // A call that was running records its end later, and nobody will ask for that outcome.
        stopped.then(() => this.#journal.forget({ sessions: [], callers }, upTo)).catch(logFailure);
      }
    });
    return this.#next;
  }

  #readUnlessStopping(): void {
    if (!this.#listener?.isStopping()) void this.#catchUpOrLog();
  }

  /** For when no call is waiting. A removal that is missed here is followed by the next read. */
  #catchUpOrLog(): Promise<void> {
    return this.#catchUp().catch(logFailure);
  }
}

function logFailure(error: unknown): undefined {
  console.error(`It could not check which sessions were removed: ${messageOf(error)}`);
}
