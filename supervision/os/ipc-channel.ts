import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import type { Json } from "../../protocol/json.ts";
import { protocolVersion } from "../../protocol/messages.ts";
import { dial } from "../../protocol/wire/dial.ts";
import type { Link } from "../../protocol/wire/link.ts";
import { type Listener, listen } from "../../protocol/wire/listener.ts";

/** A busy peer that writes to a socket whose owner has gone loses what it had yet to read there. */
const lastWordsMs = 30_000;

/** A private link between two of Logos's own processes. It needs no router. */
export class IpcChannel<In, Out> {
  readonly closed: Promise<void>;
  /** For the end that dialled. False if the line closed before its hello was accepted. */
  readonly welcomed: Promise<boolean>;
  hear: (word: In) => void = () => {};
  readonly #link: Link;

  private constructor(link: Link) {
    this.#link = link;
    this.closed = link.closed;
    this.welcomed = new Promise((resolve) =>
      link.listen({
        frame: ({ message }) => {
          if (message.type === "welcome") resolve(true);
          if (message.type === "broadcast") this.hear(message.data as In);
        },
        malformed: () => link.destroy(),
        closed: () => resolve(false),
      }),
    );
  }

  static listen<In, Out>(
    token: string,
    accept: (line: IpcChannel<In, Out>) => void,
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

  send(word: Out): void {
    this.#link.send({ type: "broadcast", from: "line", topic: "line", data: word as Json });
  }

  close(): Promise<void> {
    return this.#link.close(lastWordsMs);
  }
}
