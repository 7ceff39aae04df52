import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Bus, Provider, Registration, Report, Request } from "./bus.ts";
import { uniqueId } from "./call-id.ts";
import { LogosError, toError, toFailure } from "./errors.ts";
import type { Json } from "./json.ts";
import { dial, type Link } from "./link.ts";
import {
  type Call,
  type Message,
  type NodeRow,
  type Outcome,
  protocolVersion,
  type SupplyEvent,
} from "./messages.ts";
import { Pulse } from "./pulse.ts";
import { Registry } from "./registry.ts";

export type Address = { url: string; token: string };

/** Where the router is now, if it is known. Throws once there will never be one again. */
export type Locate = () => Address | undefined;

interface Attempt {
  to: NodeRow;
  onProgress: Report | undefined;
  resolve(outcome: Outcome): void;
  reject(error: LogosError): void;
}

const firstRedialMs = 5;
const longestRedialMs = 100;

/** The bus on one machine: a link to the router, made again whenever it is lost. */
export class RouterBus implements Bus {
  readonly table = new Registry();
  readonly changes = new Pulse();
  connected = false;
  closed: LogosError | undefined;

  readonly #incarnation = uniqueId();
  readonly #attempts = new Map<string, Attempt>();
  readonly #topics = new Map<string, Set<Report>>();
  #link: Link | undefined;
  #hasSnapshot = false;
  #receiptsDue = 0;
  #row: NodeRow | undefined;
  #provider: Provider | undefined;

  constructor(locate: Locate) {
    this.#stayLinked(locate).catch((error) => this.#end(toError(toFailure(error))));
  }

  async register(node: Registration, provider?: Provider): Promise<void> {
    this.#row = { ...node, incarnation: this.#incarnation };
    this.#provider = provider ?? this.#provider;
    this.#sendRegistration();
    await this.changes.until(() => {
      if (this.closed) throw this.closed;
      return this.connected && this.#receiptsDue === 0;
    });
  }

  call(to: string, request: Request, onProgress?: Report): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      if (!this.connected) throw new LogosError("link_lost", "The router is away.");
      if (!this.#row) throw new LogosError("bad_usage", "A node must register before it calls.");
      const node = this.table.node(to);
      if (!node) throw new LogosError("no_recipient", `No node "${to}" is on the bus.`);
      this.#attempts.set(request.id, { to: node, onProgress, resolve, reject });
      this.#send({ type: "call", from: this.#id, to, ...request });
    });
  }

  cancel(to: string, id: string): void {
    this.#send({ type: "cancel", from: this.#id, to, id });
  }

  release(to: string, caller: string, upTo: number): void {
    this.#send({ type: "release", from: this.#id, to, caller, upTo });
  }

  publish(topic: string, data: Json): void {
    this.#send({ type: "broadcast", from: this.#id, topic, data });
  }

  subscribe(topic: string, listener: Report): () => void {
    const listeners = this.#topics.get(topic) ?? new Set();
    this.#topics.set(topic, listeners.add(listener));
    this.#sendTopics();
    return () => {
      if (!listeners.delete(listener) || listeners.size > 0) return;
      this.#topics.delete(topic);
      this.#sendTopics();
    };
  }

  async close(): Promise<void> {
    // A reply that has been decided may still be a few promises away from the link.
    await nextTurn();
    await this.#end(new LogosError("not_running", "This connection to Logos was closed."));
  }

  get #id(): string {
    return this.#row?.id ?? "";
  }

  async #stayLinked(locate: Locate): Promise<void> {
    let delayMs = firstRedialMs;
    while (!this.closed) {
      const address = locate();
      const link = address && (await dial(address.url).catch(() => undefined));
      if (link && this.closed) return link.close();
      if (link) await this.#serve(link, address.token);
      delayMs = link ? firstRedialMs : Math.min(delayMs * 1.25, longestRedialMs);
      if (!this.closed) await sleep(delayMs);
    }
  }

  /** Resolves when the link is lost. */
  async #serve(link: Link, token: string): Promise<void> {
    await new Promise<void>((closed) => {
      this.#link = link;
      link.listen({ frame: ({ message }) => this.#receive(message), malformed() {}, closed });
      link.send({ type: "hello", version: protocolVersion, token });
      this.#sendTopics();
      this.#sendRegistration();
    });
    this.#link = undefined;
    this.#hasSnapshot = false;
    this.#receiptsDue = 0;
    this.#disconnect();
  }

  #send(message: Message): void {
    // The router hangs up on a node that speaks before it has registered.
    if (this.#row || !("from" in message)) this.#link?.send(message);
  }

  #sendTopics(): void {
    this.#send({ type: "subscribe", topics: [...this.#topics.keys()] });
  }

  #sendRegistration(): void {
    const node = this.#row;
    if (!node || !this.#link) return;
    const names = node.provides.map(({ name }) => name);
    const bound = names.filter((name) => this.table.provider(name)?.id === node.id);
    this.#receiptsDue += 1;
    this.#send({ type: "register", node, bound });
  }

  #receive(message: Message): void {
    if (this.closed) return;
    switch (message.type) {
      case "call":
        void this.#answer(message);
        break;
      case "reply":
        if (this.#attempts.get(message.id)?.to.id !== message.from) break;
        this.#attempts
          .get(message.id)
          ?.resolve("error" in message ? { error: message.error } : { result: message.result });
        this.#attempts.delete(message.id);
        break;
      case "progress":
        this.#attempts.get(message.id)?.onProgress?.(message.data);
        break;
      case "cancel":
        this.#provider?.cancel?.(message.id);
        break;
      case "release":
        this.#provider?.release?.(message.caller, message.upTo);
        break;
      case "broadcast":
        for (const listener of this.#topics.get(message.topic) ?? []) listener(message.data);
        break;
      case "snapshot":
      case "online":
      case "offline":
        this.#fold(message);
        break;
      case "registered":
        this.#receiptsDue -= 1;
        this.#refresh();
        break;
      case "denied":
      case "refused":
        void this.#end(toError(message.error));
        break;
    }
  }

  async #answer({ type: _, from, to, ...request }: Call): Promise<void> {
    const back = { from: to, to: from, id: request.id };
    let outcome: Outcome;
    try {
      if (!this.#provider) throw new LogosError("unknown_tool", `"${to}" provides nothing.`);
      const report: Report = (data) => this.#send({ type: "progress", ...back, data });
      outcome = await this.#provider.answer(request, report);
    } catch (error) {
      outcome = { error: toFailure(error) };
    }
    this.#send({ type: "reply", ...back, ...outcome });
  }

  #fold(event: SupplyEvent): void {
    this.table.apply(event);
    this.#hasSnapshot ||= event.type === "snapshot";
    this.#abandon(({ to }) => this.table.node(to.id)?.incarnation !== to.incarnation);
    this.#refresh();
  }

  #refresh(): void {
    this.connected ||= this.#hasSnapshot && this.#receiptsDue === 0;
    this.changes.fire();
  }

  #abandon(lost: (attempt: Attempt) => boolean): void {
    for (const [id, attempt] of this.#attempts) {
      if (!lost(attempt)) continue;
      this.#attempts.delete(id);
      attempt.reject(new LogosError("link_lost", `Lost touch with "${attempt.to.id}".`));
    }
  }

  #disconnect(): void {
    this.connected = false;
    this.#abandon(() => true);
    this.changes.fire();
  }

  async #end(reason: LogosError): Promise<void> {
    this.closed ??= reason;
    this.#disconnect();
    await this.#link?.close();
  }
}
