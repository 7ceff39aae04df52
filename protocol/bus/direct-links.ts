// Connections straight from one node to another, for `RouterBus`. A provider listens on an endpoint
// of its own, and callers on the same machine dial it, so their calls do not depend on the router.
// When a direct link fails, calls go through the router for a while.
import { setMaxListeners } from "node:events";
import { type NodeRow, protocolVersion } from "../messages.ts";
import type { Registry } from "../routing/registry.ts";
import { dial } from "../wire/dial.ts";
import { type Listener, listen } from "../wire/listener.ts";
import type { Provider } from "./bus.ts";
import { RpcChannel } from "./rpc-channel.ts";

interface DirectLinksDeps {
  incarnation: string;
  /** Aborts just before `close`. */
  closing: AbortSignal;
  token(): string | undefined;
  machine(): string | undefined;
  provider(): Provider | undefined;
  /** Called when a link has failed, which changes how some node is reached. */
  onLoss(): void;
}

interface Outgoing {
  incarnation: string;
  channel: Promise<RpcChannel | undefined>;
  /**
   * Set once the link is open and the calls that waited for it have been sent, so that no later
   * call overtakes them.
   */
  ready?: RpcChannel;
  failedAt?: number;
}

/** How long calls go through the router after a direct link has failed. */
const retryAfterMs = 30_000;

export class DirectLinks {
  readonly #deps: DirectLinksDeps;
  readonly #outgoing = new Map<string, Outgoing>();
  #endpoint: Promise<Listener> | undefined;

  constructor(deps: DirectLinksDeps) {
    this.#deps = deps;
    setMaxListeners(0, deps.closing);
  }

  /** Opens this node's endpoint, once, and resolves to its addresses. */
  async endpoint(): Promise<Pick<NodeRow, "endpoint" | "socket">> {
    const { token, provider, incarnation } = this.#deps;
    this.#endpoint ??= listen({
      token,
      withLocalSocket: true,
      accept(link, hello) {
        // This node may have been given the port of one that died.
        if ((hello.incarnation ?? incarnation) !== incarnation) {
          return link.refuse({ code: "no_recipient", message: "Another node has this port now." });
        }
        const channel = new RpcChannel(link, provider);
        link.listen({
          frame({ message }) {
            channel.receive(message);
            if (!link.congested) return;
            // Stop reading calls from a caller that is not reading its replies.
            link.pause();
            link.whenUncongested(() => link.resume());
          },
          malformed: (error) => link.skip(error),
          closed() {},
        });
      },
    });
    const { url, socket } = await this.#endpoint;
    return { endpoint: url, socket };
  }

  isUsable(node: NodeRow): boolean {
    const failedAt = this.#outgoingTo(node)?.failedAt ?? Number.NEGATIVE_INFINITY;
    const isLocal = node.endpoint !== undefined && node.machine === this.#deps.machine();
    return isLocal && performance.now() - failedAt > retryAfterMs;
  }

  /**
   * Returns the channel to a node, or undefined if there is no direct link. Callers that wait for
   * one link get it in the order that they asked.
   */
  channelTo(node: NodeRow): RpcChannel | Promise<RpcChannel | undefined> | undefined {
    if (this.#deps.closing.aborted) return undefined;
    const known = this.#outgoingTo(node);
    if (known && known.failedAt === undefined) return known.ready ?? known.channel;
    return this.isUsable(node) ? this.#dial(node).channel : undefined;
  }

  /** Drops the links to nodes that have left the table. A frozen node would never close its end. */
  prune(table: Registry): void {
    for (const [id, { incarnation, channel }] of this.#outgoing) {
      if (table.node(id)?.incarnation === incarnation) continue;
      this.#outgoing.delete(id);
      void channel.then((open) => open?.link.destroy());
    }
  }

  async close(): Promise<void> {
    await Promise.allSettled([
      this.#endpoint?.then((listener) => listener.close()),
      ...[...this.#outgoing.values()].map(async ({ channel }) => (await channel)?.link.close()),
    ]);
  }

  #outgoingTo({ id, incarnation }: NodeRow): Outgoing | undefined {
    const known = this.#outgoing.get(id);
    return known?.incarnation === incarnation ? known : undefined;
  }

  #dial({ id, incarnation, endpoint = "", socket }: NodeRow): Outgoing {
    const failed = (): undefined => {
      outgoing.failedAt = performance.now();
      outgoing.ready = undefined;
      this.#deps.onLoss();
    };
    const open = async (): Promise<RpcChannel | undefined> => {
      const link = await dial(endpoint, this.#deps.closing, socket);
      if (!link) return failed();
      const channel = new RpcChannel(link, () => undefined);
      link.listen({
        frame: ({ message }) => channel.receive(message),
        // The frame may have been a reply. Drop the link, so that its call is sent again.
        malformed: () => link.destroy(),
        closed() {
          channel.failPending();
          failed();
        },
      });
      const token = this.#deps.token() ?? "";
      link.send({ type: "hello", version: protocolVersion, token, incarnation });
      setImmediate(() => {
        if (outgoing.failedAt === undefined) outgoing.ready = channel;
      });
      return channel;
    };
    void this.#outgoing.get(id)?.channel.then((old) => old?.link.destroy());
    const outgoing: Outgoing = { incarnation, channel: open() };
    this.#outgoing.set(id, outgoing);
    return outgoing;
  }
}
