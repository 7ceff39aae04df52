// The implementation of `Bus` that every Node process uses. It keeps a link to whichever router is
// alive, registers again with each new one, and applies the router's events to its copy of the
// table. Calls go over a direct link where there is one, and through the router otherwise.
import { setTimeout as sleep, setImmediate as yieldToEventLoop } from "node:timers/promises";
import { backoffMs } from "../async/backoff.ts";
import { ChangeSignal } from "../async/change-signal.ts";
import { Listeners } from "../async/listeners.ts";
import { uniqueId } from "../call-id.ts";
import { connectionClosed, LogosError, toError, toFailure } from "../errors.ts";
import type { Json } from "../json.ts";
import {
  type Broadcast,
  type DirectMessage,
  type Dropped,
  type MembershipEvent,
  type Message,
  type NodeRow,
  type Outcome,
  protocolVersion,
  type RegistryVersion,
} from "../messages.ts";
import { everyTopic } from "../names.ts";
import { Registry } from "../routing/registry.ts";
import { dial } from "../wire/dial.ts";
import type { Link } from "../wire/link.ts";
import type { Bus, OnProgress, Provider, Registration, Request, Subscriber } from "./bus.ts";
import { DirectLinks } from "./direct-links.ts";
import { noRecipient, RpcChannel } from "./rpc-channel.ts";

export type RouterAddress = { url: string; token: string };

/** Returns the router's address, if it is known. Throws once there will never be a router again. */
export type LocateRouter = () => RouterAddress | undefined;

const firstRedialMs = 5;
const longestRedialMs = 100;
const redialFactor = 1.25;

export class RouterBus implements Bus {
  readonly table = new Registry();
  readonly changes = new ChangeSignal();
  connected = false;
  closed: LogosError | undefined;

  readonly #incarnation = uniqueId();
  readonly #topics = new Map<string, Set<Subscriber>>();
  readonly #followers = new Listeners<[MembershipEvent]>();
  readonly #closing = new AbortController();
  readonly #direct = new DirectLinks({
    incarnation: this.#incarnation,
    closing: this.#closing.signal,
    token: () => this.#token,
    machine: () => this.machine,
    provider: () => this.#provider,
    onLoss: () => this.changes.fire(),
  });
  #router: RpcChannel | undefined;
  #token: string | undefined;
  #hasSnapshot = false;
  #pendingRegistrations = 0;
  #lastEvent: RegistryVersion | undefined;
  #row: NodeRow | undefined;
  #provider: Provider | undefined;

  constructor(locate: LocateRouter) {
    this.#stayConnected(locate).catch((error) => this.fail(error));
  }

  async register(node: Registration, provider?: Provider): Promise<void> {
    this.#provider = provider ?? this.#provider;
    const endpoint = node.provides.length > 0 ? await this.#direct.endpoint() : undefined;
    this.#row = { ...node, incarnation: this.#incarnation, pid: process.pid, ...endpoint };
    this.#sendRegistration();
    await this.changes.until(() => {
      if (this.closed) throw this.closed;
      return this.connected && this.#pendingRegistrations === 0;
    });
  }

  canReach(id: string): boolean {
    const node = this.table.node(id);
    return node !== undefined && (this.connected || this.#direct.isUsable(node));
  }

  call(to: string, request: Request, onProgress?: OnProgress): Promise<Outcome> {
    const from = this.#row?.id;
    const node = this.table.node(to);
    if (!from)
      return Promise.reject(new LogosError("bad_usage", "A node must register before it calls."));
    if (!node || (request.incarnation ?? node.incarnation) !== node.incarnation) {
      return Promise.reject(noRecipient(to));
    }
    const send = (direct: RpcChannel | undefined): Promise<Outcome> => {
      const channel = direct ?? (this.connected ? this.#router : undefined);
      return channel?.call(from, to, request, onProgress) ?? Promise.reject(noRecipient(to));
    };
    const directChannel = this.#direct.channelTo(node);
    return directChannel instanceof Promise ? directChannel.then(send) : send(directChannel);
  }

  cancel(to: string, id: string): void {
    this.#sendToNode({ type: "cancel", from: this.#id, to, id });
  }

  release(to: string, caller: string, upTo: number): void {
    this.#sendToNode({ type: "release", from: this.#id, to, caller, upTo });
  }

  get machine(): string | undefined {
    return this.table.node(this.#id)?.machine;
  }

  publish(topic: string, data: Json): void {
    this.#send({ type: "broadcast", from: this.#id, topic, data });
  }

  subscribe(topic: string, subscriber: Subscriber): () => void {
    const subscribers = this.#topics.get(topic) ?? new Set();
    this.#topics.set(topic, subscribers.add(subscriber));
    if (subscribers.size === 1) this.#send({ type: "subscribe", topics: [topic], change: "add" });
    return () => {
      if (!subscribers.delete(subscriber) || subscribers.size > 0) return;
      this.#topics.delete(topic);
      this.#send({ type: "subscribe", topics: [topic], change: "remove" });
    };
  }

  follow(after: RegistryVersion, follower: (event: MembershipEvent) => void): void {
    this.#lastEvent = after;
    this.#followers.listen(follower);
    // Missed events can be requested only in a `hello`, so force a new link.
    this.#router?.link.destroy();
  }

  async close(): Promise<void> {
    // Wait one tick, because a reply that is already decided may still be a few promises away from
    // its link.
    await yieldToEventLoop();
    await this.#end(connectionClosed());
  }

  /**
   * Closes the bus with an error. The owner calls this on learning that there will never be a
   * router again.
   */
  fail(error: unknown): void {
    void this.#end(toError(toFailure(error)));
  }

  get #id(): string {
    return this.#row?.id ?? "";
  }

  async #stayConnected(locate: LocateRouter): Promise<void> {
    let failures = 0;
    while (!this.closed) {
      const address = locate();
      const link = address && (await dial(address.url, this.#closing.signal));
      if (link && this.closed) return link.close();
      if (link) await this.#serve(link, address.token);
      failures = link ? 0 : failures + 1;
      const delayMs = backoffMs(failures + 1, firstRedialMs, longestRedialMs, redialFactor);
      if (!this.closed) await sleep(delayMs);
    }
  }

  /** Resolves when the link is lost. */
  async #serve(link: Link, token: string): Promise<void> {
    const router = new RpcChannel(link, () => this.#provider);
    this.#router = router;
    this.#token = token;
    await new Promise<void>((closed) => {
      link.listen({ frame: ({ message }) => this.#receive(message), malformed() {}, closed });
      link.send({ type: "hello", version: protocolVersion, token, since: this.#lastEvent });
      link.send({ type: "subscribe", topics: [...this.#topics.keys()] });
      this.#sendRegistration();
    });
    this.#router = undefined;
    this.#hasSnapshot = false;
    this.#pendingRegistrations = 0;
    this.connected = false;
    router.failPending();
    this.changes.fire();
  }

  /**
   * Sends a cancel or a release by the path that a call would take, so that it cannot overtake that
   * call.
   */
  #sendToNode(message: DirectMessage): void {
    const node = this.table.node(message.to);
    // A node that is stopping leaves its calls running, for its successor to ask about.
    if (!node || this.closed) return;
    const send = (direct: RpcChannel | undefined): unknown =>
      direct ? direct.link.send(message) : this.#send(message);
    const directChannel = this.#direct.channelTo(node);
    if (directChannel instanceof Promise) void directChannel.then(send);
    else send(directChannel);
  }

  #send(message: Message): void {
    // The router disconnects a node that sends under an id before it has registered.
    if (this.#row || !("from" in message)) this.#router?.link.send(message);
  }

  #sendRegistration(): void {
    const node = this.#row;
    if (!node || !this.#router) return;
    const names = node.provides.map(({ name }) => name);
    const bound = names.filter((name) => this.table.provider(name)?.id === node.id);
    this.#pendingRegistrations += 1;
    this.#send({ type: "register", node, bound });
  }

  #receive(message: Message): void {
    if (this.closed) return;
    switch (message.type) {
      case "broadcast":
      case "dropped":
        this.#deliver(message);
        break;
      case "snapshot":
      case "online":
      case "offline":
        this.#applyEvent(message);
        break;
      case "registered":
        this.#pendingRegistrations -= 1;
        this.#refresh();
        break;
      case "denied":
      case "refused":
        // A process that was too busy to send its `hello` in time simply dials again.
        if (message.error.code !== "timeout") void this.#end(toError(message.error));
        break;
      default:
        this.#router?.receive(message);
    }
  }

  #deliver(message: Broadcast | Dropped): void {
    for (const topic of new Set([message.topic ?? everyTopic, everyTopic])) {
      for (const subscriber of this.#topics.get(topic) ?? []) subscriber(message);
    }
  }

  #applyEvent(event: MembershipEvent): void {
    this.table.apply(event);
    this.#lastEvent = { generation: event.generation, seq: event.seq };
    this.#hasSnapshot ||= event.type === "snapshot";
    this.#followers.fire(event);
    this.#refresh();
  }

  #refresh(): void {
    this.connected ||= this.#hasSnapshot && this.#pendingRegistrations === 0;
    if (this.connected) this.#direct.prune(this.table);
    this.changes.fire();
  }

  async #end(reason: LogosError): Promise<void> {
    this.closed ??= reason;
    this.connected = false;
    this.#closing.abort();
    this.changes.fire();
    // Close the direct links first. Otherwise this node's `offline` event could overtake its last
    // replies.
    await this.#direct.close();
    await this.#router?.link.close();
  }
}
