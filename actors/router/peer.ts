import type { Failure } from "../../protocol/errors.ts";
import type { Message, NodeRow } from "../../protocol/messages.ts";
import { maxTopics, type Subscribe } from "../../protocol/messages.ts";
import { everyTopic } from "../../protocol/names.ts";
import { Frame } from "../../protocol/wire/frame.ts";
import { lossyTopicOf } from "../../protocol/wire/link.ts";
import { BackpressureQueue } from "./backpressure-queue.ts";
import type { PeerLink } from "./peer-link.ts";

/** A call that a peer has been sent, and how many replies to it are still expected. */
type PendingCall = { caller: string; id: string; replies: number };

/** One connection to the router, and the calls that it has yet to answer. */
export class Peer {
  readonly link: PeerLink;
  readonly backpressure: BackpressureQueue;
  row: NodeRow | undefined;
  readonly #topics = new Set<string>();
  readonly #onTopic: ((topic: string, change: 1 | -1) => void) | undefined;
  readonly #pending = new Map<string, PendingCall>();

  /** `onTopic` is called when the peer gains a topic (1), and when it loses one (-1). */
  constructor(link: PeerLink, onTopic?: (topic: string, change: 1 | -1) => void) {
    this.#onTopic = onTopic;
    this.link = link;
    this.backpressure = new BackpressureQueue(link);
  }

  subscribe({ topics, change }: Omit<Subscribe, "type">): void {
    if (change === "add" && this.#topics.size + topics.length > maxTopics) {
      const message = `A connection has at most ${maxTopics} topics.`;
      this.link.skip({ code: "too_large", message });
      return;
    }
    const kept = new Set(change ? [] : topics);
    const removed = change === "add" ? [] : change ? topics : [...this.#topics];
    for (const topic of removed)
      if (!kept.has(topic) && this.#topics.delete(topic)) this.#onTopic?.(topic, -1);
    for (const topic of change === "remove" ? [] : topics) {
      if (!this.#topics.has(topic)) this.#onTopic?.(topic, 1);
      this.#topics.add(topic);
    }
  }

  isSubscribed(topic: string): boolean {
    return this.row?.role === "observer" || this.#topics.has(topic) || this.#topics.has(everyTopic);
  }

  send(message: Message): void {
    this.deliver(new Frame(message));
  }

  /** Returns false if the frame is too large in this peer's encoding. */
  deliver(frame: Frame): boolean {
    // Disconnect a peer whose queue is full. Dropping a control message would break E1 or E3, and
    // waiting would delay every other peer.
    if (this.link.full && lossyTopicOf(frame.message) === undefined) this.link.destroy();
    return this.link.forward(frame);
  }

  /** Answers one of this peer's calls with an error, on behalf of its provider. */
  fail(id: string, provider: string, error: Failure): void {
    this.send({ type: "reply", id, from: provider, to: this.row?.id ?? "", error });
  }

  get pendingCount(): number {
    return this.#pending.size;
  }

  pendingCalls(): Iterable<PendingCall> {
    return this.#pending.values();
  }

  isPending(caller: string, id: string): boolean {
    return this.#pending.has(keyOf(caller, id));
  }

  /**
   * Forgets the calls of a caller that has left, when the replies would not pass through this
   * router.
   */
  forgetCaller(departed: string): void {
    for (const [key, { caller }] of this.#pending)
      if (caller === departed) this.#pending.delete(key);
  }

  /**
   * Counts a call that was sent (1) or answered (-1). A call that is sent twice gets two replies.
   */
  countPending(caller: string, id: string, change: 1 | -1): void {
    const key = keyOf(caller, id);
    const replies = (this.#pending.get(key)?.replies ?? 0) + change;
    if (replies > 0) this.#pending.set(key, { caller, id, replies });
    else this.#pending.delete(key);
  }
}

function keyOf(caller: string, id: string): string {
  return `${caller.length} ${caller}${id}`;
}
