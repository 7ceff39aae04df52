// Writes one of the supervisor's own small streams, such as that of spending. It claims the stream at its first
// use, and again after any failure. It keeps the stream short by replacing its entries with a snapshot.
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import type { StreamState } from "../stream/stream-state.ts";
import type { Transcript } from "../stream/transcript.ts";
import { StreamWriter } from "../stream/writer.ts";
import { segmentAt } from "./forgetting.ts";

export class SnapshotWriter<State extends StreamState, Body extends { type: string }> {
  readonly #transcript: Transcript;
  readonly #emptyState: () => State;
  readonly #queue = new SerialQueue();
  #writer: StreamWriter<State, Body> | undefined;
  #isClosed = false;

  constructor(transcript: Transcript, emptyState: () => State) {
    this.#transcript = transcript;
    this.#emptyState = emptyState;
  }

  /** Runs `work` once all earlier work has ended. */
  use<Result>(work: (writer: StreamWriter<State, Body>) => Promise<Result>): Promise<Result> {
    return this.#queue.run(async () => {
      if (this.#isClosed) throw new LogosError("stopping", "The supervisor is stopping.");
      try {
        this.#writer ??= await this.#open();
        return await work(this.#writer);
      } catch (error) {
        // The state may be ahead of the stream, so the next use reads the stream again.
        await this.#closeWriter();
        // A cluster may have another leader by now, and the caller sends its request again on `stopping`.
        throw hasCode(error, "fenced") ? new LogosError("stopping", error.message) : error;
      }
    });
  }

  /** Commits `snapshot`, and deletes all before it. A kill between the two only leaves those for the next time. */
  async shorten(writer: StreamWriter<State, Body>, snapshot: Body[]): Promise<void> {
    const { stream, id } = writer.state;
    const last = await this.#transcript.last(stream);
    await writer.commit((batch) => snapshot.map((body) => batch.add(body)));
    if (!last) return;
    const segment = segmentAt(last, stream, id);
    await writer.rewrite(() => ({ replace: [segment], startAt: segment.seq }));
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#queue.run(() => this.#closeWriter());
  }

  async #open(): Promise<StreamWriter<State, Body>> {
    const state = this.#emptyState();
    const claimed = await this.#transcript.claim(state.stream);
    try {
      return new StreamWriter(await state.replay(this.#transcript), claimed);
    } catch (error) {
      await claimed.close();
      throw error;
    }
  }

  async #closeWriter(): Promise<void> {
    const writer = this.#writer;
    this.#writer = undefined;
    await writer?.close().catch(() => {});
  }
}
