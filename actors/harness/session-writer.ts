import type { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { mintCallId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { sessionAddress } from "../../protocol/names.ts";
import type { SessionBody } from "../../store/session/entries.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { Entry, Writer } from "../../store/stream/transcript.ts";
import { type Batch as StreamBatch, StreamWriter } from "../../store/stream/writer.ts";
import type { Failpoint, FailpointHook } from "../node/failpoints.ts";

/** Entries that will be committed together. The fold sees each as soon as it is added. */
export interface Batch extends Pick<StreamBatch<SessionBody>, "add" | "afterCommit"> {
  /** The id for a call that is the next entry added. */
  nextCallId(): string;
}

/** Within a turn. Each announcement wakes the router and every listener, and a later one covers it. */
const announceEveryMs = 10;
const maxRecentChars = 64 * 1024;

/** A session's writer. Durable before visible: it appends, then announces, then acts. */
export class SessionWriter {
  readonly state: SessionState;
  readonly changes: ChangeSignal;
  /** Fires when a batch has been built, so that a listener can add what that batch has made due. */
  readonly beforeCommit = new Listeners<[Batch]>();
  readonly #writer: StreamWriter<SessionState, SessionBody>;
  readonly #bus: Bus;
  readonly #reach: FailpointHook;
  /** In a drill, the tool call whose result is in the batch being committed. */
  #settling: Omit<Failpoint, "point"> | undefined;
  #committed: number;
  #announced = 0;
  #pause: NodeJS.Timeout | undefined;
  /** The last entries committed, each as JSON. The newest is the one at `#committed`. */
  #recent: string[] = [];
  #recentChars = 0;

  constructor(state: SessionState, writer: Writer, bus: Bus, reach: FailpointHook) {
    this.state = state;
    this.#committed = state.position;
    this.#writer = new StreamWriter(state, writer, (entries) => this.#afterAppend(entries));
    this.changes = this.#writer.changes;
    this.#bus = bus;
    this.#reach = reach;
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  /** Why nothing more will be committed. The fold may then be ahead of the transcript. */
  get broken(): unknown {
    return this.#writer.broken;
  }

  /** Runs `build` alone, then commits what it added. Any failure breaks the log. */
  commit<T>(build: (batch: Batch) => T): Promise<T> {
    const { state } = this;
    return this.#writer.commit((entries) => {
      // Calls fail when the bus closes, and those failures say nothing about the calls.
      if (this.#bus.closed) throw this.#bus.closed;
      this.#settling = undefined;
      const batch: Batch = {
        add: (body) => {
          if (this.#reach && body.type === "tool.result") this.#noteSettling(body.call);
          return entries.add(body);
        },
        nextCallId: () => mintCallId(state.id, state.position + 1),
        afterCommit: (action) => entries.afterCommit(action),
      };
      const built = build(batch);
      this.beforeCommit.fire(batch);
      return built;
    });
  }

  /** For callers with nothing to do about a failure, which `broken` reports in any case. */
  post(build: (batch: Batch) => void): void {
    this.commit(build).catch(() => {});
  }

  /** Waits until `test` holds of what has been committed. */
  until(test: () => boolean, signal?: AbortSignal): Promise<void> {
    return this.#writer.until(test, signal);
  }

  announce(): void {
    const { id, stream } = this.state;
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
    this.#writer.break(reason);
  }

  async close(): Promise<void> {
    this.break(new LogosError("stopping", "The session's process is stopping."));
    await this.#writer.close();
    this.#endPause();
  }

  #noteSettling(id: string): void {
    const call = this.state.calls.open.get(id);
    if (call?.type === "tool.call")
      this.#settling = { call: id, tool: call.name, session: this.state.stream.name };
  }

  async #afterAppend(entries: Entry[]): Promise<void> {
    const settling = this.#settling;
    this.#remember(entries);
    if (settling) await this.#reach?.({ point: "after-append", ...settling });
    if (this.state.openTurn && !settling) this.#announceSoon();
    else this.announce();
    if (settling) await this.#reach?.({ point: "after-announce", ...settling });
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
}
