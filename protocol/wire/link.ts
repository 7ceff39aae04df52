// One connection that carries messages, whether to the router or straight to another node. A link
// encodes and decodes frames over a `Pipe`, and queues outgoing ones in a bounded `Outbox`. Its
// owner watches `congested` to apply back-pressure.
import { type Failure, toFailure } from "../errors.ts";
import type { Message } from "../messages.ts";
import { Frame, frameTooLarge, maxFrameBytes, type WireEncoding } from "./frame.ts";
import { Outbox } from "./outbox.ts";
import type { Pipe } from "./pipe.ts";
import { stallTolerantTimeout } from "./stall-tolerant-timeout.ts";

interface LinkListener {
  frame(frame: Frame): void;
  malformed(error: Failure): void;
  closed(): void;
}

interface LinkOptions {
  /** The encoding to send in. The default is that of the first frame that the link receives. */
  encoding?: WireEncoding;
  /**
   * How many milliseconds one write may wait before the peer is disconnected. The default is no
   * limit.
   */
  writeTimeoutMs?: number;
}

const lingerMs = 1000;

export class Link {
  readonly closed: Promise<void>;
  readonly #pipe: Pipe;
  readonly #writeTimeoutMs: number | undefined;
  readonly #outbox = new Outbox();
  /** The frames that had already been read when the link was paused. */
  readonly #inbox: [Buffer, WireEncoding][] = [];
  readonly #congestionWaiters: (() => void)[] = [];
  #encoding: WireEncoding | undefined;
  #listener: LinkListener | undefined;
  #paused = false;
  #ended = false;
  #corked = false;
  #skipped = 0;
  /** Cancels the write timeout. It is set only while the socket accepts no more. */
  #cancelWriteTimeout: (() => void) | undefined;

  constructor(pipe: Pipe, { encoding, writeTimeoutMs }: LinkOptions) {
    this.#pipe = pipe;
    this.#encoding = pipe.encoding ?? encoding;
    this.#writeTimeoutMs = writeTimeoutMs;
    pipe.socket.on("drain", () => this.#drained());
    pipe.read(
      (bytes, encoding) => this.#receive(bytes, encoding),
      () => this.refuse(toFailure(frameTooLarge())),
    );
    this.closed = new Promise((resolve) =>
      pipe.onClose(() => {
        this.#end();
        resolve();
      }),
    );
  }

  get congested(): boolean {
    return !this.#ended && this.#outbox.congested;
  }

  get full(): boolean {
    return this.#outbox.full;
  }

  /** Replaces the listener. `closed` is never called from inside a send. */
  listen(listener: LinkListener): void {
    this.#listener = listener;
  }

  send(message: Message): boolean {
    return this.forward(new Frame(message));
  }

  /**
   * Sends a frame. Returns false, and sends nothing, if the frame is too large in this link's
   * encoding.
   */
  forward(frame: Frame): boolean {
    if (this.#ended) return true;
    const bytes = frame.bytes(this.#encoding ?? "json");
    if (bytes.length > maxFrameBytes) return false;
    this.#outbox.add(bytes, lossyTopicOf(frame.message));
    this.#flush();
    return true;
  }

  #flush(): void {
    if (this.#cancelWriteTimeout || this.#ended) return;
    const { socket } = this.#pipe;
    const backedUp = (): boolean => socket.writableLength >= socket.writableHighWaterMark;
    // Cork the socket, so that one system call writes all that this tick sends.
    if (!this.#corked) {
      this.#corked = true;
      socket.cork();
      process.nextTick(() => {
        this.#corked = false;
        socket.uncork();
      });
    }
    while (this.#writeNext()) {
      if (!backedUp()) continue;
      socket.uncork();
      socket.cork();
      if (!backedUp()) continue;
      const limitMs = this.#writeTimeoutMs;
      this.#cancelWriteTimeout = limitMs
        ? stallTolerantTimeout(limitMs, () => this.destroy())
        : () => {};
      return;
    }
  }

  /** Passes on the count of a topic's entries that were dropped before they got here. */
  countDropped(topic: string, count: number): void {
    this.#outbox.countDropped(topic, count);
    this.#flush();
  }

  /** Notifies the peer that one of its frames was ignored. */
  skip(error: Failure): void {
    // The count is cumulative, so a peer that misses some notices while congested still learns the
    // total.
    this.#skipped += 1;
    if (!this.congested) this.send({ type: "skipped", count: this.#skipped, error });
  }

  /**
   * Calls `listener` once this link is no longer congested, or has ended. Listeners are called in
   * order.
   */
  whenUncongested(listener: () => void): void {
    this.#congestionWaiters.push(listener);
  }

  pause(): void {
    this.#paused = true;
    this.#pipe.pause();
  }

  resume(): void {
    if (!this.#paused) return;
    this.#paused = false;
    for (const [bytes, encoding] of this.#inbox.splice(0)) this.#receive(bytes, encoding);
    if (!this.#paused && !this.#ended) this.#pipe.resume();
  }

  /** Sends the error, and closes the link without reading any more. */
  refuse(error: Failure): void {
    if (this.#ended) return;
    this.send({ type: "refused", error });
    this.#pipe.pause();
    void this.close();
    this.#pipe.socket.end();
  }

  /** Sends what is queued, then closes. */
  async close(withinMs = lingerMs): Promise<void> {
    if (!this.#ended) {
      while (this.#writeNext());
      this.#pipe.end();
      this.#end();
    }
    const timer = setTimeout(() => this.destroy(), withinMs);
    await this.closed;
    clearTimeout(timer);
  }

  destroy(): void {
    this.#end();
    this.#pipe.socket.destroy();
  }

  #receive(bytes: Buffer, encoding: WireEncoding): void {
    if (this.#ended) return;
    if (this.#paused) return void this.#inbox.push([bytes, encoding]);
    this.#encoding ??= encoding;
    let frame: Frame;
    try {
      frame = Frame.decode(bytes, encoding);
    } catch (error) {
      this.#listener?.malformed(toFailure(error));
      return;
    }
    this.#listener?.frame(frame);
  }

  #writeNext(): boolean {
    const next = this.#outbox.next();
    const encoding = this.#encoding ?? "json";
    if (next) this.#pipe.write("type" in next ? new Frame(next).bytes(encoding) : next, encoding);
    return next !== undefined;
  }

  #drained(): void {
    this.#cancelWriteTimeout?.();
    this.#cancelWriteTimeout = undefined;
    this.#flush();
    this.#notifyWaiters();
  }

  #notifyWaiters(): void {
    // Count the waiters first, because one may join the queue again.
    for (let n = this.#congestionWaiters.length; n > 0 && !this.congested; n -= 1) {
      this.#congestionWaiters.shift()?.();
    }
  }

  #end(): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#cancelWriteTimeout?.();
    process.nextTick(() => {
      this.#listener?.closed();
      this.#notifyWaiters();
    });
  }
}

/**
 * Returns the topic under which a message may be dropped from a full queue, or undefined if it must
 * not be.
 */
export function lossyTopicOf(message: Message): string | undefined {
  if (message.type === "broadcast") return message.topic;
  return message.type === "progress" ? "" : undefined;
}
