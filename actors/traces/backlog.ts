import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { Broadcast, Dropped, MembershipEvent } from "../../protocol/messages.ts";
import { sessionAt, streamNamePattern } from "../../protocol/names.ts";
import type { Transcript } from "../../store/stream/transcript.ts";

const maxNoticed = 10_000;

/** The sessions that may have spans to deliver. Where that is not known, it sweeps them all. */
export class Backlog {
  readonly changes = new ChangeSignal();
  readonly #transcript: Transcript;
  readonly #noticed = new Set<string>();
  #taken: string[] = [];
  /** What is left of a sweep. Those that were noticed come first. */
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

  /** A sweep from the least of these names would cover all that is left. */
  names(): string[] {
    return [this.#sweepFrom ?? [], this.#taken, this.#unswept, [...this.#noticed]].flat();
  }

  /** An announcement can be lost, but not the news that its harness has gone. */
  hear(news: MembershipEvent | Broadcast | Dropped): void {
    if (news.type === "broadcast" || news.type === "dropped") {
      if (news.topic) this.notice(news.topic);
      else this.#sweep();
      return;
    }
    if (news.type === "offline") this.notice(news.id);
    // A later snapshot stands in for events that were missed.
    if (news.type === "snapshot" && this.#following) this.#sweep();
    this.#following = true;
  }

  /** Ignores any topic or node id but a session's. */
  notice(address: string): void {
    const session = sessionAt(address);
    if (session !== undefined && streamNamePattern.test(session)) this.#add(session);
  }

  /** One that grows while it is being read is noticed again. */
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

  /** The rest of those that were taken are done with. */
  putBack(unfinished: string[]): void {
    this.#taken = [];
    for (const session of unfinished) this.#add(session);
  }

  #add(session: string): void {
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
