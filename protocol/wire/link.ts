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
  /** Without one, the link answers in that of the first frame it receives. */
  spelling?: WireEncoding;
  /** How long one write may wait for the peer before it is disconnected. */
  writeTimeoutMs?: number;
}

const lingerMs = 1000;

/** One connection that carries messages, with a bounded queue on its way out. */
export class Link {
  readonly closed: Promise<void>;
  readonly #pipe: Pipe;
  readonly #writeTimeoutMs: number | undefined;
  readonly #outbox = new Outbox();
  /** What had already been read when reading stopped. */
  readonly #inbox: [Buffer, WireEncoding][] = [];
  readonly #waitingForRoom: (() => void)[] = [];
  #spelling: WireEncoding | undefined;
  #listener: LinkListener | undefined;
  #paused = false;
  #ended = false;
  #corked = false;
  #skipped = 0;
  /** Set while the socket takes no more. Calling it calls off the write timeout. */
  #blocked: (() => void) | undefined;

  constructor(pipe: Pipe, { spelling, writeTimeoutMs }: LinkOptions) {
    this.#pipe = pipe;
    this.#spelling = spelling;
    this.#writeTimeoutMs = writeTimeoutMs;
    pipe.socket.on("drain", () => this.#drained());
    pipe.read(
      (bytes, spelling) => this.#receive(bytes, spelling),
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
    return !this.#ended && this.#outbox.crowded;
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

  /** False if the frame is too large in this link's spelling, and so was not sent. */
  forward(frame: Frame): boolean {
    const fits = this.enqueue(frame);
    this.flush();
    return fits;
  }

  /** As `forward`, but it waits for a `flush`, or for whatever is sent next. */
  enqueue(frame: Frame): boolean {
    if (this.#ended) return true;
    const bytes = frame.bytes(this.#spelling ?? "json");
    if (bytes.length > maxFrameBytes) return false;
    this.#outbox.add(bytes, lossyTopicOf(frame.message));
    return true;
  }

  flush(): void {
    if (this.#blocked || this.#ended) return;
    const { socket } = this.#pipe;
    const backedUp = (): boolean => socket.writableLength >= socket.writableHighWaterMark;
    // One system call for all that this tick sends.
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
      this.#blocked = limitMs ? stallTolerantTimeout(limitMs, () => this.destroy()) : () => {};
      return;
    }
  }

  /** Passes on the count of a topic's entries that were dropped before they got here. */
  countDropped(topic: string, count: number): void {
    this.#outbox.countDropped(topic, count);
    this.flush();
  }

  /** Tells the peer that a frame of its own was left out. */
  skip(error: Failure): void {
    // A peer that sends faults faster than it reads still gets the right count in the end.
    this.#skipped += 1;
    if (!this.congested) this.send({ type: "skipped", count: this.#skipped, error });
  }

  /** Runs `act` once this link is no longer crowded, or has ended. Those who wait take turns. */
  whenUncongested(act: () => void): void {
    this.#waitingForRoom.push(act);
  }

  pause(): void {
    this.#paused = true;
    this.#pipe.pause();
  }

  resume(): void {
    if (!this.#paused) return;
    this.#paused = false;
    for (const [bytes, spelling] of this.#inbox.splice(0)) this.#receive(bytes, spelling);
    if (!this.#paused && !this.#ended) this.#pipe.resume();
  }

  /** Says why, and hangs up without reading any more. */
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
    const giveUp = setTimeout(() => this.destroy(), withinMs);
    await this.closed;
    clearTimeout(giveUp);
  }

  destroy(): void {
    this.#end();
    this.#pipe.socket.destroy();
  }

  #receive(bytes: Buffer, spelling: WireEncoding): void {
    if (this.#ended) return;
    if (this.#paused) return void this.#inbox.push([bytes, spelling]);
    this.#spelling ??= spelling;
    let frame: Frame;
    try {
      frame = Frame.decode(bytes, spelling);
    } catch (error) {
      this.#listener?.malformed(toFailure(error));
      return;
    }
    this.#listener?.frame(frame);
  }

  #writeNext(): boolean {
    const next = this.#outbox.next();
    const spelling = this.#spelling ?? "json";
    if (next) this.#pipe.write("type" in next ? new Frame(next).bytes(spelling) : next, spelling);
    return next !== undefined;
  }

  #drained(): void {
    this.#blocked?.();
    this.#blocked = undefined;
    this.flush();
    this.#offerRoom();
  }

  #offerRoom(): void {
    // Counted first, because a waiter may join the line again.
    for (let n = this.#waitingForRoom.length; n > 0 && !this.congested; n -= 1) {
      this.#waitingForRoom.shift()?.();
    }
  }

  #end(): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#blocked?.();
    process.nextTick(() => {
      this.#listener?.closed();
      this.#offerRoom();
    });
  }
}

export function lossyTopicOf(message: Message): string | undefined {
  if (message.type === "broadcast") return message.topic;
  return message.type === "progress" ? "" : undefined;
}
