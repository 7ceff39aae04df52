import { createHash, timingSafeEqual } from "node:crypto";
import { Frame } from "../../protocol/codec.ts";
import type { Failure } from "../../protocol/errors.ts";
import type { Link } from "../../protocol/link.ts";
import {
  type Broadcast,
  type Direct,
  type Message,
  type NodeRow,
  protocolVersion,
} from "../../protocol/messages.ts";
import { Registry } from "../../protocol/registry.ts";

interface Peer {
  link: Link;
  greeted: boolean;
  id?: string;
  topics: Set<string>;
}

type Change = { type: "online"; node: NodeRow } | { type: "offline"; id: string };

/** Registers, forwards and broadcasts. It reads envelopes and never payloads. */
export class Switchboard {
  readonly #token: string;
  readonly #onRegister: (id: string) => void;
  readonly #table = new Registry();
  readonly #peers = new Set<Peer>();
  readonly #nodes = new Map<string, Peer>();
  /** What nodes were bound to under the last router, gathered until this one opens. */
  readonly #claims = new Map<string, string>();
  #open = false;

  constructor(token: string, generation: number, onRegister: (id: string) => void) {
    this.#token = token;
    this.#table.generation = generation;
    this.#onRegister = onRegister;
  }

  accept(link: Link): void {
    const peer: Peer = { link, greeted: false, topics: new Set() };
    link.listen({
      frame: (frame) =>
        peer.greeted ? this.#route(peer, frame) : this.#greet(peer, frame.message),
      malformed: ({ code, message }) => this.#refuse(peer, { code, message }),
      closed: () => this.#drop(peer),
    });
  }

  /** Starts this generation's events, with a snapshot of the nodes that have gathered. */
  open(): void {
    const gathered = this.#table.snapshot();
    const bindings = [...this.#claims].filter(([, id]) => this.#table.node(id));
    this.#table.apply({ ...gathered, seq: 0, bindings });
    this.#open = true;
    this.#toEveryone(this.#table.snapshot());
  }

  #greet(peer: Peer, hello: Message): void {
    if (hello.type !== "hello" || !sameSecret(hello.token, this.#token)) {
      const message = "The first message must be a hello with the token from the home folder.";
      this.#refuse(peer, { code: "unauthorized", message });
    } else if (hello.version !== protocolVersion) {
      const message = `This router speaks version ${protocolVersion} of the protocol.`;
      this.#refuse(peer, { code: "bad_message", message });
    } else {
      peer.greeted = true;
      this.#peers.add(peer);
      peer.link.send({ type: "welcome", version: protocolVersion });
      if (this.#open) peer.link.send(this.#table.snapshot());
    }
  }

  #route(peer: Peer, frame: Frame): void {
    const { message } = frame;
    if (!this.#peers.has(peer)) return;
    if (message.type === "register") this.#register(peer, message.node, message.bound ?? []);
    else if (message.type === "subscribe") peer.topics = new Set(message.topics);
    else if (!("from" in message) || message.from !== peer.id) {
      const why = `A node must register, then send only as itself. This was a ${message.type}.`;
      this.#refuse(peer, { code: "bad_message", message: why });
    } else if (message.type === "broadcast") this.#broadcast(message, frame);
    else this.#forward(peer, message, frame);
  }

  #register(peer: Peer, node: NodeRow, bound: string[]): void {
    const { id } = node;
    const current = this.#table.node(id);
    const rival = this.#nodes.get(id);
    const outranks =
      !current || node.epoch > current.epoch || node.incarnation === current.incarnation;
    if (!outranks || (peer.id ?? id) !== id) {
      const message = outranks ? "A connection has one id." : `The id "${id}" is taken.`;
      peer.link.send({ type: "denied", id, error: { code: "id_taken", message } });
      return;
    }
    if (rival && rival !== peer) {
      this.#refuse(rival, {
        code: "id_taken",
        message: `A newer process has taken the id "${id}".`,
      });
    }
    peer.id = id;
    this.#nodes.set(id, peer);
    if (!this.#open) for (const name of bound) this.#claims.set(name, id);
    this.#announce({ type: "online", node });
    peer.link.send({ type: "registered", id });
    this.#onRegister(id);
  }

  #forward(peer: Peer, message: Direct, frame: Frame): void {
    const recipient = this.#nodes.get(message.to);
    if (recipient) recipient.link.forward(frame);
    else if (message.type === "call") {
      const { id, from, to } = message;
      const error: Failure = { code: "no_recipient", message: `No node "${to}" is on the bus.` };
      peer.link.send({ type: "reply", id, from: to, to: from, error });
    }
  }

  #broadcast({ topic }: Broadcast, frame: Frame): void {
    for (const peer of this.#peers) if (peer.topics.has(topic)) peer.link.forward(frame);
  }

  #refuse(peer: Peer, error: Failure): void {
    peer.link.send({ type: "refused", error });
    void peer.link.close();
    this.#drop(peer);
  }

  #drop(peer: Peer): void {
    if (!this.#peers.delete(peer) || peer.id === undefined) return;
    this.#nodes.delete(peer.id);
    this.#announce({ type: "offline", id: peer.id });
  }

  #announce(change: Change): void {
    const event = { ...change, generation: this.#table.generation, seq: this.#table.seq + 1 };
    this.#table.apply(event);
    if (this.#open) this.#toEveryone(event);
  }

  #toEveryone(message: Message): void {
    const frame = new Frame(message);
    for (const peer of this.#peers) peer.link.forward(frame);
  }
}

function sameSecret(given: unknown, token: string): boolean {
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return typeof given === "string" && timingSafeEqual(digest(given), digest(token));
}
