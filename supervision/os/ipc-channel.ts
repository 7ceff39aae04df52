import { Listeners } from "../../protocol/async/listeners.ts";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import type { Json } from "../../protocol/json.ts";
import { protocolVersion } from "../../protocol/messages.ts";
import { dial } from "../../protocol/wire/dial.ts";
import type { Link } from "../../protocol/wire/link.ts";
import { type Listener, listen } from "../../protocol/wire/listener.ts";

/**
 * How long `close` waits for the peer. A busy peer that writes to a closed socket loses what it has
 * not read.
 */
const closeGraceMs = 30_000;

/**
 * A typed connection between two of Logos's own processes, which needs no router. It carries the
 * control channel and a drill's failpoints.
 */
export class IpcChannel<In, Out> {
  readonly closed: Promise<void>;
  /**
   * Resolves, at the end that dialled, to whether the hello was accepted before the channel closed.
   */
  readonly welcomed: Promise<boolean>;
  readonly messages = new Listeners<[In]>();
  readonly #link: Link;

  private constructor(link: Link) {
    this.#link = link;
    this.closed = link.closed;
    this.welcomed = new Promise((resolve) =>
      link.listen({
        frame: ({ message }) => {
          if (message.type === "welcome") resolve(true);
          if (message.type === "broadcast") this.messages.fire(message.data as In);
        },
        malformed: () => link.destroy(),
        closed: () => resolve(false),
      }),
    );
  }

  static listen<In, Out>(
    token: string,
    accept: (channel: IpcChannel<In, Out>) => void,
  ): Promise<Listener> {
    return listen({ token: () => token, accept: (link) => accept(new IpcChannel(link)) });
  }

  static async dial<In, Out>({
    url,
    token,
  }: RouterAddress): Promise<IpcChannel<In, Out> | undefined> {
    const link = await dial(url, new AbortController().signal);
    link?.send({ type: "hello", version: protocolVersion, token });
    return link && new IpcChannel(link);
  }

  send(message: Out): void {
    this.#link.send({ type: "broadcast", from: "line", topic: "line", data: message as Json });
  }

  close(): Promise<void> {
    return this.#link.close(closeGraceMs);
  }
}
