// Commits to a session's transcript, for the harness. A commit is announced on the bus, and acted on,
// only after it is appended, so nobody sees or does anything that a crash could take back.

import type { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { mintCallId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { sessionAddress } from "../../protocol/names.ts";
import { migrationEventType } from "../../store/chart/persisted-chart.ts";
import type { Checkpoint } from "../../store/session/checkpoint/format.ts";
import { CheckpointSaver } from "../../store/session/checkpoint/saver.ts";
import type { SessionBody, SessionEntry } from "../../store/session/entries.ts";
import type { SessionState } from "../../store/session/state.ts";
import { summaryOf } from "../../store/session/summary.ts";
import type { Entry, Writer } from "../../store/stream/transcript.ts";
import { type Batch, StreamWriter } from "../../store/stream/writer.ts";
import type { Failpoint, FailpointHook, FailpointName } from "../node/failpoints.ts";
import { inSession } from "./agent/current-session.ts";
import { RecentEntries } from "./recent-entries.ts";

/** Entries that will be committed together. The state applies each as soon as it is added. */
export interface SessionBatch extends Pick<Batch<SessionBody>, "add" | "afterCommit"> {
  /** Returns the id for a call whose entry is the next one added. The id follows from its position. */
  nextCallId(): string;
}

/** How long a running turn's commits wait to be announced. Each announcement wakes the router. */
const announceWithinMs = 50;

export class SessionWriter {
  readonly state: SessionState;
  readonly changes: ChangeSignal;
  /** Fires when a batch has been built, so that a listener can add what that batch has made due. */
  readonly beforeCommit = new Listeners<[SessionBatch]>();
  /** Fires before the state applies an entry. */
  readonly beforeAdd = new Listeners<[SessionBody, SessionBatch]>();
  readonly #writer: StreamWriter<SessionState, SessionBody>;
  readonly #checkpoints: CheckpointSaver;
  readonly #recent: RecentEntries;
  readonly #bus: Bus;
  readonly #onFailpoint: FailpointHook;
  /** In a drill, the tool call whose result is in the batch being committed. */
  #toolResult: Omit<Failpoint, "point"> | undefined;
  /** The entries of the batch being committed, as the state holds them. */
  #added: Entry[] = [];
  #committed: number;
  /** Set while a commit waits to be announced. */
  #announcement: NodeJS.Timeout | undefined;

  /** `checkpoint` is the one that `state` was loaded from, if there was one. */
  constructor(
    state: SessionState,
    writer: Writer,
    bus: Bus,
    onFailpoint: FailpointHook,
    checkpoint?: Checkpoint,
  ) {
    this.state = state;
    this.#committed = state.position;
    this.#recent = new RecentEntries(state);
    this.#writer = new StreamWriter(state, writer, {
      summarise: () => summaryOf(state),
      afterAppend: (entries) => this.#afterAppend(entries),
    });
    this.changes = this.#writer.changes;
    this.#bus = bus;
    this.#onFailpoint = onFailpoint;
    this.#checkpoints = new CheckpointSaver(state, writer, checkpoint);
    // A long replay has made one due already.
    this.#checkpoints.saveIfDue();
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  /** The error that broke the writer, if any. The state may then be ahead of the transcript. */
  get broken(): unknown {
    return this.#writer.broken;
  }

  /** Runs `build` alone, then commits what it added. Any failure breaks the writer. */
  commit<T>(build: (batch: SessionBatch) => T): Promise<T> {
    const { state } = this;
    return this.#writer.commit((entries) => {
      // Calls fail when the bus closes. Those failures are not the tools' results, so none is recorded.
      if (this.#bus.closed) throw this.#bus.closed;
      this.#toolResult = undefined;
      this.#added = [];
      const batch: SessionBatch = {
        add: (body) => {
          if (this.#onFailpoint && body.type === "tool.result") this.#rememberToolResult(body.call);
          this.beforeAdd.fire(body, batch);
          const entry = entries.add(body);
          this.#added.push(entry);
          return entry;
        },
        nextCallId: () => mintCallId(state.id, state.position + 1),
        afterCommit: (action) => entries.afterCommit(() => inSession(state, action)),
      };
      return inSession(state, () => {
        const built = build(batch);
        this.beforeCommit.fire(batch);
        return built;
      });
    });
  }

  /** Commits without waiting. A failure is reported only through `broken`. */
  post(build: (batch: SessionBatch) => void): void {
    this.commit(build).catch(() => {});
  }

  /** Waits until `test` is true of the committed state. */
  until(test: () => boolean, signal?: AbortSignal): Promise<void> {
    return this.#writer.until(test, signal);
  }

  announce(): void {
    const { id, stream } = this.state;
    clearTimeout(this.#announcement);
    this.#announcement = undefined;
    // A session's header is nothing that a follower waits for.
    if (this.#committed === 1 || this.#bus.closed) return;
    this.#bus.publish(sessionAddress(stream.name), { stream: id, position: this.#committed });
  }

  /** Returns the newest entries up to `position` that were not taken before, as a JSON array. */
  takeRecent(position: number): string {
    return this.#recent.take(position);
  }

  break(reason: unknown): void {
    this.#writer.break(reason);
  }

  async close(): Promise<void> {
    this.break(new LogosError("stopping", "The session's harness is stopping."));
    await this.#checkpoints.close();
    await this.#writer.close();
    if (this.#announcement) this.announce();
  }

  #rememberToolResult(id: string): void {
    const call = this.state.calls.open.get(id);
    if (call?.type === "tool.call")
      this.#toolResult = { call: id, tool: call.name, session: this.state.stream.name };
  }

  async #afterAppend(entries: Entry[]): Promise<void> {
    const toolResult = this.#toolResult;
    this.#committed += entries.length;
    this.#checkpoints.count(entries.length, this.#recent.add(entries));
    this.#restamp(entries);
    this.#checkpoints.saveIfDue();
    if (this.#onFailpoint) await this.#stopAtFailpoints(entries as SessionEntry[]);
    if (toolResult) await this.#onFailpoint?.({ point: "after-append", ...toolResult });
    if (toolResult || this.#isAwaited(entries)) this.announce();
    else this.#announcement ??= setTimeout(() => this.announce(), announceWithinMs).unref();
    if (toolResult) await this.#onFailpoint?.({ point: "after-announce", ...toolResult });
  }

  async #stopAtFailpoints(entries: SessionEntry[]): Promise<void> {
    const session = this.state.stream.name;
    const stopAt = (point: FailpointName, { seq }: SessionEntry): unknown =>
      this.#onFailpoint?.({ point, call: `${session} ${seq}`, session });
    for (const entry of entries) {
      if (entry.type === "timer") await stopAt("during-timer", entry);
      if (entry.type === "step" && entry.event === migrationEventType)
        await stopAt("during-migration", entry);
    }
    if (entries[0]) await stopAt("after-commit", entries[0]);
  }

  /**
   * Gives the state's entries the stamps that the store gave them. The state applied them before the
   * append, and a checkpoint of it would otherwise differ from a replay.
   */
  #restamp(committed: Entry[]): void {
    for (const [nth, { at, more }] of committed.entries()) {
      Object.assign(this.#added[nth] ?? {}, { at }, more && { more });
      this.state.updatedAt = at;
      this.state.activeAt = at;
    }
  }

  /** Whether a follower should hear of a commit at once: it has streamed text, or no call is running. */
  #isAwaited(entries: Entry[]): boolean {
    return (
      !this.state.calls.hasRunningCall ||
      /^(model\.(text|reasoning)|tool\.progress)$/.test(entries.at(-1)?.type ?? "")
    );
  }
}
