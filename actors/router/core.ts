// The router's message handling, driven by `routerMachine`. It registers nodes, forwards calls and
// replies between them, and fans out broadcasts and membership events. It looks only at a message's
// envelope, never at its payload. `ClusterRouter` overrides the protected methods.
import { linkLost, noRecipient } from "../../protocol/bus/rpc-channel.ts";
import { type Failure, toFailure } from "../../protocol/errors.ts";
import type {
  Broadcast,
  Call,
  Cancel,
  Dropped,
  Hello,
  NodeRow,
  Progress,
  Release,
  Reply,
} from "../../protocol/messages.ts";
import { type Frame, frameTooLarge } from "../../protocol/wire/frame.ts";
import type { Link } from "../../protocol/wire/link.ts";
import { Membership, type MembershipOptions } from "./membership.ts";
import { Peer } from "./peer.ts";
import { findRowError } from "./validate-row.ts";

const maxUnansweredCalls = 65_536;

const badMessage = (message: string): Failure => ({ code: "bad_message", message });

export function evicted(id: string): Failure {
  return { code: "id_taken", message: `A newer claim has taken the id "${id}".` };
}

export class RouterCore {
  readonly membership: Membership;
  protected readonly onChange: () => void;
  protected readonly peers = new Set<Peer>();
  protected readonly nodes = new Map<string, Peer>();

  constructor(options: MembershipOptions, onChange: () => void) {
    this.onChange = onChange;
    this.membership = new Membership(options, (event) => this.#sendToAll(event));
  }

  /** Resolves once the router can accept connections. */
  async join(): Promise<void> {}

  /**
   * Opens the new generation. Call this once the last router's nodes have had time to reconnect.
   */
  open(): void {
    this.membership.open();
  }

  hasDied(node: NodeRow): boolean {
    return this.membership.hasDied(node);
  }

  removeRow({ id }: NodeRow): void {
    this.membership.remove(id);
  }

  accept(link: Link, { since }: Hello): void {
    const peer = new Peer(link, (topic, change) => this.countTopic(topic, change));
    this.peers.add(peer);
    link.listen({
      frame: (frame) => this.route(peer, frame),
      malformed: (error) => link.skip(error),
      closed: () => this.drop(peer),
    });
    for (const frame of this.membership.eventsSince(since)) peer.deliver(frame);
  }

  /** Puts an event in every peer's queue before the next event exists, which keeps E3. */
  #sendToAll(event: Frame): void {
    for (const peer of this.peers) peer.deliver(event);
  }

  protected route(peer: Peer, frame: Frame): void {
    const { message } = frame;
    if ("from" in message && message.from !== peer.row?.id) {
      peer.link.refuse(badMessage("A node must register, and then send only as itself."));
      return;
    }
    switch (message.type) {
      case "register":
        this.#register(peer, message.node, message.bound ?? []);
        break;
      case "subscribe":
        peer.subscribe(message);
        break;
      case "goodbye":
        this.drop(peer, { saidGoodbye: true });
        void peer.link.close();
        break;
      case "broadcast":
        this.#broadcast(peer, message, frame);
        break;
      case "dropped":
        this.#forwardDropped(peer, message);
        break;
      case "call":
      case "cancel":
      case "release":
        this.#toProvider(peer, message, frame);
        break;
      case "reply":
      case "progress":
        this.#toCaller(peer, message, frame);
        break;
      default:
        peer.link.skip(badMessage(`A router takes no ${message.type} now.`));
    }
  }

  #register(peer: Peer, node: NodeRow, bound: string[]): void {
    const { id } = node;
    const changesId = peer.row && (peer.row.id !== id || peer.row.incarnation !== node.incarnation);
    const problem = changesId ? "A connection has one id and one incarnation." : findRowError(node);
    if (problem) peer.send({ type: "denied", id, error: badMessage(problem) });
    else this.claim(peer, node, bound);
  }

  protected claim(peer: Peer, { machine: _, ...node }: NodeRow, bound: string[]): void {
    const error = this.membership.denialFor(node);
    if (error) peer.send({ type: "denied", id: node.id, error });
    else this.admit(peer, node, bound);
  }

  protected admit(peer: Peer, node: NodeRow, bound: string[]): void {
    const { id } = node;
    const rival = this.nodes.get(id);
    if (rival && rival !== peer) {
      // A node that reconnects with the same incarnation has not been offline, so it keeps its row.
      // Its older connection may register last, so the loser is only closed, and a node that is
      // still using that connection dials again.
      const keepRow = rival.row?.incarnation === node.incarnation;
      if (keepRow) void rival.link.close();
      else rival.link.refuse(evicted(id));
      this.drop(rival, { keepRow });
    }
    peer.row = node;
    this.nodes.set(id, peer);
    this.membership.add(node, bound);
    peer.send({ type: "registered", id });
    this.onChange();
  }

  #toProvider(caller: Peer, message: Call | Cancel | Release, frame: Frame): void {
    const provider = (): Peer | undefined => this.peerOf(message.to);
    caller.backpressure.submit(message.to, {
      frame,
      // Wait for the caller's own link too. Otherwise the router's error replies alone could fill
      // it.
      congestedLink: () => [provider()?.link, caller.link].find((link) => link?.congested),
      run: () => {
        if (message.type === "call") this.#call(caller, provider(), message, frame);
        else provider()?.deliver(frame);
      },
    });
  }

  #call(caller: Peer, provider: Peer | undefined, call: Call, frame: Frame): void {
    const { id, from, to, incarnation = provider?.row?.incarnation } = call;
    if (!provider || incarnation !== provider.row?.incarnation) {
      caller.fail(id, to, toFailure(noRecipient(to)));
    } else if (provider.pendingCount >= maxUnansweredCalls) {
      const reason = `"${to}" already has ${maxUnansweredCalls} calls unanswered.`;
      caller.fail(id, to, { code: "too_large", message: reason });
    } else if (provider.deliver(frame)) provider.countPending(from, id, 1);
    else caller.fail(id, to, toFailure(frameTooLarge()));
  }

  /** Forwards a reply only if it answers a call that this provider was sent, which keeps E1. */
  #toCaller(provider: Peer, { type, from, to, id }: Reply | Progress, frame: Frame): void {
    if (!provider.isPending(to, id)) {
      // Progress may arrive after its reply, which is not an error.
      if (type === "reply") provider.link.skip(badMessage(`"${to}" is owed no reply to ${id}.`));
      return;
    }
    const caller = this.peerOf(to);
    const fits = caller?.deliver(frame);
    if (type === "progress") return;
    provider.countPending(to, id, -1);
    if (!fits) caller?.fail(id, from, toFailure(frameTooLarge()));
  }

  #broadcast(sender: Peer, { topic }: Broadcast, frame: Frame): void {
    if (sender.row?.role === "observer") {
      sender.link.skip(badMessage("An observer announces nothing."));
      return;
    }
    this.publish(topic, frame);
  }

  protected publish(topic: string, frame: Frame): void {
    for (const peer of this.#subscribers(topic)) {
      if (!peer.deliver(frame)) peer.link.countDropped(topic, 1);
    }
  }

  protected publishDropped(topic: string, count: number): void {
    for (const peer of this.#subscribers(topic)) peer.link.countDropped(topic, count);
  }

  /** Called when a peer subscribes to a topic (1), and when it stops (-1). */
  protected countTopic(_topic: string, _change: 1 | -1): void {}

  protected peerOf(id: string): Peer | undefined {
    return this.nodes.get(id);
  }

  /** Reports to a topic's subscribers the broadcasts that the publisher's own queue dropped. */
  #forwardDropped({ row }: Peer, { topic, count }: Dropped): void {
    if (topic && row && row.role !== "observer") this.publishDropped(topic, count);
  }

  #subscribers(topic: string): Peer[] {
    return [...this.peers].filter((peer) => peer.isSubscribed(topic));
  }

  /**
   * Disconnects a peer and fails its pending calls. `saidGoodbye` means that it never started those
   * calls.
   */
  protected drop(peer: Peer, { keepRow = false, saidGoodbye = false } = {}): void {
    peer.backpressure.clear();
    peer.subscribe({ topics: [] });
    if (!this.peers.delete(peer) || !peer.row) return;
    const { id: node } = peer.row;
    this.nodes.delete(node);
    if (!keepRow) this.removeRow(peer.row);
    this.failPendingCalls(peer, node, saidGoodbye ? noRecipient(node) : linkLost(node));
    this.onChange();
  }

  protected failPendingCalls(peer: Peer, node: string, reason: Error): void {
    const failure = toFailure(reason);
    for (const { caller, id } of peer.pendingCalls()) this.peerOf(caller)?.fail(id, node, failure);
  }
}
