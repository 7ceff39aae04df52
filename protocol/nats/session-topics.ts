// Carries sessions' announcements between a cluster's routers, for `ClusterRouter`. Each session has a
// subject, to which a router listens only while one of its nodes follows that session. NATS then delivers
// an announcement to no other machine, so its cost does not grow with the cluster. Any may be lost.
import type { Subscription } from "@nats-io/transport-node";
import { everyTopic, sessionAt } from "../names.ts";
import { Frame } from "../wire/frame.ts";
import { decodeEnvelope, encodeEnvelope } from "./envelope.ts";
import type { Nats } from "./nats.ts";

type Header = { from: string };

/** An announcement is far smaller than this. A larger broadcast goes to every machine. */
const maxAnnouncementBytes = 1024;

export class SessionTopics {
  readonly #nats: Nats;
  readonly #receive: (frame: Frame) => void;
  /** The subscription for each topic, and how many of this machine's nodes want it. */
  readonly #wanted = new Map<string, { subscription: Subscription; count: number }>();

  constructor(nats: Nats, receive: (frame: Frame) => void) {
    this.#nats = nats;
    this.#receive = receive;
  }

  static carries(topic: string, frame: Frame): boolean {
    return !!sessionAt(topic) && frame.bytes("msgpack").length <= maxAnnouncementBytes;
  }

  publish(topic: string, frame: Frame): void {
    const { connection, settings } = this.#nats;
    if (connection.isClosed()) return;
    const header: Header = { from: settings.machine };
    connection.publish(this.#subjectOf(topic), encodeEnvelope(header, frame.bytes("msgpack")));
  }

  /** Counts a node of this machine that has subscribed to a topic (1), or has stopped (-1). */
  count(topic: string, change: 1 | -1): void {
    if (topic !== everyTopic && !sessionAt(topic)) return;
    const wanted = this.#wanted.get(topic) ?? { subscription: this.#subscribe(topic), count: 0 };
    wanted.count += change;
    this.#wanted.set(topic, wanted);
    if (wanted.count > 0) return;
    wanted.subscription.unsubscribe();
    this.#wanted.delete(topic);
  }

  #subscribe(topic: string): Subscription {
    const { connection, settings } = this.#nats;
    return connection.subscribe(this.#subjectOf(topic), {
      callback: (error, message) => {
        // The subscription to every topic gets this message too.
        if (error || (topic !== everyTopic && this.#wanted.has(everyTopic))) return;
        const { header, body } = decodeEnvelope<Header>(message.data, isHeader) ?? {};
        const frame = body && header?.from !== settings.machine && Frame.tryDecode(body);
        if (frame) this.#receive(frame);
      },
    });
  }

  /** A session's id is encoded, because a dot in it would split the subject. */
  #subjectOf(topic: string): string {
    const token = topic === everyTopic ? "*" : Buffer.from(topic).toString("base64url");
    return this.#nats.subject(`topic.${token}`);
  }
}

function isHeader({ from }: Partial<Header>): boolean {
  return typeof from === "string";
}
