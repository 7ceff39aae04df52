import type { Failure } from "../../protocol/errors.ts";
import type { Message, NodeRow } from "../../protocol/messages.ts";
import { everyTopic } from "../../protocol/names.ts";
import { Frame } from "../../protocol/wire/frame.ts";
import { lossyTopicOf } from "../../protocol/wire/link.ts";
import { BackpressureQueue } from "./backpressure-queue.ts";
import type { PeerLink } from "./peer-link.ts";

type Owed = { caller: string; id: string; replies: number };

/** One connection to the router, and the replies that it owes. */
export class Peer {
  readonly link: PeerLink;
  readonly backpressure: BackpressureQueue;
  row: NodeRow | undefined;
  topics = new Set<string>();
  readonly #owed = new Map<string, Owed>();

  constructor(link: PeerLink) {
    this.link = link;
    this.backpressure = new BackpressureQueue(link);
  }

  isSubscribed(topic: string): boolean {
    return this.row?.role === "observer" || this.topics.has(topic) || this.topics.has(everyTopic);
  }

  send(message: Message): void {
    this.deliver(new Frame(message));
  }

  /** False if the frame is too large in this peer's spelling. */
  deliver(frame: Frame): boolean {
    // Dropping a control message would break E1 or E3, and waiting would hold up everyone else.
    if (this.link.full && lossyTopicOf(frame.message) === undefined) this.link.destroy();
    return this.link.forward(frame);
  }

  /** Answers one of this peer's calls in its provider's place. */
  fail(id: string, provider: string, error: Failure): void {
    this.send({ type: "reply", id, from: provider, to: this.row?.id ?? "", error });
  }

  get pendingCount(): number {
    return this.#owed.size;
  }

  pendingCalls(): Iterable<Owed> {
    return this.#owed.values();
  }

  isPending(caller: string, id: string): boolean {
    return this.#owed.has(keyOf(caller, id));
  }

  /** For a caller that has gone, when the replies to it would not pass through here. */
  forgetCaller(gone: string): void {
    for (const [key, { caller }] of this.#owed) if (caller === gone) this.#owed.delete(key);
  }

  /** A call that is sent again is owed a second reply. */
  countPending(caller: string, id: string, change: 1 | -1): void {
    const key = keyOf(caller, id);
    const replies = (this.#owed.get(key)?.replies ?? 0) + change;
    if (replies > 0) this.#owed.set(key, { caller, id, replies });
    else this.#owed.delete(key);
  }
}

function keyOf(caller: string, id: string): string {
  return `${caller.length} ${caller}${id}`;
}
