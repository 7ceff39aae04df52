import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { Broadcast, Dropped, MembershipEvent } from "../../protocol/messages.ts";
import { isWorker, sessionAt, streamNamePattern } from "../../protocol/names.ts";
import type { Transcript } from "../../store/stream/transcript.ts";

const maxNoticed = 10_000;

/**
 * The sessions that may have items to deliver. If that is unknown, a sweep visits every session.
 */
export class Backlog {
  readonly changes = new ChangeSignal();
  readonly #transcript: Transcript;
  readonly #noticed = new Set<string>();
  /** The worker that last announced each session, by the session's address. */
  readonly #workers = new BoundedMap<string, string>(maxNoticed);
  #taken: string[] = [];
  /**
   * The sessions that the current sweep has yet to visit. Noticed sessions are taken before these.
   */
  #unswept: string[] = [];
  /** The name at which the next sweep begins, if one is due. */
  #sweepFrom: string | undefined;
  #sweeps = 0;
  #following = false;

  constructor(transcript: Transcript, sweepFrom: string | undefined) {
    this.#transcript = transcript;
    this.#sweepFrom = sweepFrom;
  }

  get empty(): boolean {
    return this.#noticed.size + this.#unswept.length === 0 && this.#sweepFrom === undefined;
  }

  /** The sessions of the current batch, other than any that has been erased since. */
  get taken(): readonly string[] {
    return this.#taken;
  }

  forget(isErased: (session: string) => boolean): void {
    for (const session of this.#noticed) if (isErased(session)) this.#noticed.delete(session);
    for (const address of this.#workers.keys())
      if (isErased(sessionAt(address) ?? "")) this.#workers.delete(address);
    this.#taken = this.#taken.filter((session) => !isErased(session));
    this.#unswept = this.#unswept.filter((session) => !isErased(session));
    if (this.#sweepFrom && isErased(this.#sweepFrom)) this.#sweep();
  }

  /** Returns the pending names. A sweep from the least of them would cover all that is left. */
  names(): string[] {
    return [this.#sweepFrom ?? [], this.#taken, this.#unswept, [...this.#noticed]].flat();
  }

  /**
   * Notices the session that an event names. An announcement can be lost, but the `offline` event of a
   * worker cannot, so that event stands for each session that the worker has announced.
   */
  handle(event: MembershipEvent | Broadcast | Dropped): void {
    if (event.type === "broadcast" && isWorker(event.from) && sessionAt(event.topic))
      this.#workers.set(event.topic, event.from);
    if (event.type === "broadcast" || event.type === "dropped") {
      if (event.topic) this.notice(event.topic);
      else this.#sweep();
      return;
    }
    if (event.type === "offline" && isWorker(event.id)) this.noticeSessionsOf(event.id);
    // A later snapshot stands in for events that were missed.
    if (event.type === "snapshot" && this.#following) this.#sweep();
    this.#following = true;
  }

  noticeSessionsOf(worker: string): void {
    for (const [address, each] of this.#workers) {
      if (each !== worker) continue;
      this.#workers.delete(address);
      this.notice(address);
    }
  }

  /** Adds the session that an address names. Any other address is ignored. */
  notice(address: string): void {
    const session = sessionAt(address);
    if (session !== undefined && streamNamePattern.test(session)) this.add(session);
  }

  /** Takes a batch of sessions to read. A session that grows meanwhile is noticed again. */
  async take(most: number): Promise<string[]> {
    const from = this.#sweepFrom;
    if (from !== undefined && this.#unswept.length === 0) {
      const seen = this.#sweeps;
      this.#unswept = (await this.#transcript.list("session")).filter((name) => name >= from);
      if (seen === this.#sweeps) this.#sweepFrom = undefined;
    }
    const noticed = [...this.#noticed].slice(0, most);
    for (const session of noticed) this.#noticed.delete(session);
    this.#taken = [...new Set([...noticed, ...this.#unswept.splice(0, most - noticed.length)])];
    return this.#taken;
  }

  /** Ends the batch, and returns its `unfinished` sessions to the backlog. */
  putBack(unfinished: string[]): void {
    const taken = new Set(this.#taken);
    this.#taken = [];
    for (const session of unfinished) if (taken.has(session)) this.add(session);
  }

  add(session: string): void {
    if (this.#noticed.has(session)) return;
    if (this.#noticed.size < maxNoticed) this.#noticed.add(session);
    else this.#sweep();
    this.changes.fire();
  }

  #sweep(): void {
    this.#sweepFrom = "";
    this.#sweeps += 1;
    this.changes.fire();
  }
}
