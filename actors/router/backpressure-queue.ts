import type { Frame } from "../../protocol/wire/frame.ts";
import { maxQueuedBytes, maxQueuedEntries } from "../../protocol/wire/outbox.ts";
import type { PeerLink } from "./peer-link.ts";

/** One message that a caller has sent towards a provider. */
interface QueuedMessage {
  frame: Frame;
  /** The crowded link that it must wait for, if there is one. */
  obstacle(): PeerLink | undefined;
  run(): void;
}

/**
 * Back-pressure on one caller. Its messages for a crowded provider wait here, in order, while its
 * others go past. Only when this is full too does the router stop reading from it.
 */
export class BackpressureQueue {
  readonly #caller: PeerLink;
  readonly #lines = new Map<string, QueuedMessage[]>();
  #entries = 0;
  #bytes = 0;

  constructor(caller: PeerLink) {
    this.#caller = caller;
  }

  submit(provider: string, errand: QueuedMessage): void {
    const line = this.#lines.get(provider) ?? [];
    this.#lines.set(provider, line);
    this.#count(errand, 1);
    if (line.push(errand) === 1) this.#advance(provider, line);
    if (this.#full) this.#caller.pause();
  }

  /** The caller has gone, and will ask again if it comes back. */
  clear(): void {
    for (const line of this.#lines.values()) line.length = 0;
  }

  get #full(): boolean {
    return this.#entries >= maxQueuedEntries || this.#bytes >= maxQueuedBytes;
  }

  #advance(provider: string, line: QueuedMessage[]): void {
    for (let errand = line[0]; errand; errand = line[0]) {
      const obstacle = errand.obstacle();
      if (obstacle) {
        obstacle.whenUncongested(() => {
          this.#advance(provider, line);
          if (!this.#full) this.#caller.resume();
        });
        return;
      }
      line.shift();
      this.#count(errand, -1);
      errand.run();
    }
    this.#lines.delete(provider);
  }

  #count({ frame }: QueuedMessage, change: 1 | -1): void {
    this.#entries += change;
    this.#bytes += change * frame.receivedBytes;
  }
}
