import type { Frame } from "../../protocol/wire/frame.ts";
import { maxQueuedBytes, maxQueuedEntries } from "../../protocol/wire/outbox.ts";
import type { PeerLink } from "./peer-link.ts";

/** One message that a caller has sent towards a provider. */
interface QueuedMessage {
  frame: Frame;
  /** Returns the congested link that the message must wait for, if there is one. */
  congestedLink(): PeerLink | undefined;
  run(): void;
}

/**
 * Back-pressure on one caller. Its messages for a congested provider wait here in order, while its
 * messages for other providers pass. The router stops reading from the caller only when this queue
 * is full too.
 */
export class BackpressureQueue {
  readonly #caller: PeerLink;
  readonly #queues = new Map<string, QueuedMessage[]>();
  #entries = 0;
  #bytes = 0;

  constructor(caller: PeerLink) {
    this.#caller = caller;
  }

  submit(provider: string, message: QueuedMessage): void {
    const queue = this.#queues.get(provider) ?? [];
    this.#queues.set(provider, queue);
    this.#count(message, 1);
    if (queue.push(message) === 1) this.#advance(provider, queue);
    if (this.#isFull) this.#caller.pause();
  }

  /**
   * Drops every waiting message. The caller has left, and sends its calls again if it reconnects.
   */
  clear(): void {
    for (const queue of this.#queues.values()) queue.length = 0;
  }

  get #isFull(): boolean {
    return this.#entries >= maxQueuedEntries || this.#bytes >= maxQueuedBytes;
  }

  #advance(provider: string, queue: QueuedMessage[]): void {
    for (let message = queue[0]; message; message = queue[0]) {
      const congestedLink = message.congestedLink();
      if (congestedLink) {
        congestedLink.whenUncongested(() => {
          this.#advance(provider, queue);
          if (!this.#isFull) this.#caller.resume();
        });
        return;
      }
      queue.shift();
      this.#count(message, -1);
      message.run();
    }
    this.#queues.delete(provider);
  }

  #count({ frame }: QueuedMessage, change: 1 | -1): void {
    this.#entries += change;
    this.#bytes += change * frame.receivedBytes;
  }
}
