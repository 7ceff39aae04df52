import { setMaxListeners } from "node:events";
import { type NodeRow, protocolVersion } from "../messages.ts";
import type { Registry } from "../routing/registry.ts";
import { dial } from "../wire/dial.ts";
import { type Listener, listen } from "../wire/listener.ts";
import type { Provider } from "./bus.ts";
import { RpcChannel } from "./rpc-channel.ts";

interface Owner {
  incarnation: string;
  /** Aborts just before `close`. */
  ending: AbortSignal;
  token(): string | undefined;
  machine(): string | undefined;
  provider(): Provider | undefined;
  /** A link has failed, so the way to some node has changed. */
  onLoss(): void;
}

interface Outgoing {
  incarnation: string;
  exchange: Promise<RpcChannel | undefined>;
  /** Set once it is open, and all who waited for it have had their turn. */
  ready?: RpcChannel;
  failedAt?: number;
}

/** How long calls go through the router after a direct link has failed. */
const shunMs = 30_000;

/** A node's links to other nodes' endpoints, and its own endpoint. None depends on the router. */
export class DirectLinks {
  readonly #owner: Owner;
  readonly #outgoing = new Map<string, Outgoing>();
  #endpoint: Promise<Listener> | undefined;

  constructor(owner: Owner) {
    this.#owner = owner;
    setMaxListeners(0, owner.ending);
  }

  /** Opens this node's endpoint, once, and resolves to its address. */
  async endpoint(): Promise<string> {
    const { token, provider, incarnation } = this.#owner;
    this.#endpoint ??= listen({
      token,
      accept(link, hello) {
        // The port of a node that has died may have come to this one.
        if ((hello.incarnation ?? incarnation) !== incarnation) {
          return link.refuse({ code: "no_recipient", message: "Another node has this port now." });
        }
        const exchange = new RpcChannel(link, provider);
        link.listen({
          frame({ message }) {
            exchange.receive(message);
            if (!link.congested) return;
            // A caller that is not reading its replies is given no more to read.
            link.pause();
            link.whenUncongested(() => link.resume());
          },
          malformed: (error) => link.skip(error),
          closed() {},
        });
      },
    });
    return (await this.#endpoint).url;
  }

  isUsable(node: NodeRow): boolean {
    const failedAt = this.#known(node)?.failedAt ?? Number.NEGATIVE_INFINITY;
    const near = node.endpoint !== undefined && node.machine === this.#owner.machine();
    return near && performance.now() - failedAt > shunMs;
  }

  /** Undefined if there is no direct way. Those who wait for one link get it in the order asked. */
  channelTo(node: NodeRow): RpcChannel | Promise<RpcChannel | undefined> | undefined {
    if (this.#owner.ending.aborted) return undefined;
    const known = this.#known(node);
    if (known && known.failedAt === undefined) return known.ready ?? known.exchange;
    return this.isUsable(node) ? this.#dial(node).exchange : undefined;
  }

  /** Drops the links to nodes that have left the table. One that is frozen would never hang up. */
  prune(table: Registry): void {
    for (const [id, { incarnation, exchange }] of this.#outgoing) {
      if (table.node(id)?.incarnation === incarnation) continue;
      this.#outgoing.delete(id);
      void exchange.then((open) => open?.link.destroy());
    }
  }

  async close(): Promise<void> {
    await Promise.allSettled([
      this.#endpoint?.then((listener) => listener.close()),
      ...[...this.#outgoing.values()].map(async ({ exchange }) => (await exchange)?.link.close()),
    ]);
  }

  #known({ id, incarnation }: NodeRow): Outgoing | undefined {
    const known = this.#outgoing.get(id);
    return known?.incarnation === incarnation ? known : undefined;
  }

  #dial({ id, incarnation, endpoint = "" }: NodeRow): Outgoing {
    const failed = (): undefined => {
      outgoing.failedAt = performance.now();
      outgoing.ready = undefined;
      this.#owner.onLoss();
    };
    const open = async (): Promise<RpcChannel | undefined> => {
      const link = await dial(endpoint, this.#owner.ending);
      if (!link) return failed();
      const exchange = new RpcChannel(link, () => undefined);
      link.listen({
        frame: ({ message }) => exchange.receive(message),
        // It may have been a reply, which the router would have checked.
        malformed: () => link.destroy(),
        closed() {
          exchange.failPending();
          failed();
        },
      });
      const token = this.#owner.token() ?? "";
      link.send({ type: "hello", version: protocolVersion, token, incarnation });
      setImmediate(() => {
        if (outgoing.failedAt === undefined) outgoing.ready = exchange;
      });
      return exchange;
    };
    void this.#outgoing.get(id)?.exchange.then((old) => old?.link.destroy());
    const outgoing: Outgoing = { incarnation, exchange: open() };
    this.#outgoing.set(id, outgoing);
    return outgoing;
  }
}
