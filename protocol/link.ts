import { once } from "node:events";
import type { AddressInfo } from "node:net";

// Node loads CommonJS in half the time this way, and a killed process is waiting to come back.
import WebSocket = require("ws");

import { Frame, maxFrameBytes, type Spelling } from "./codec.ts";
import type { LogosError } from "./errors.ts";
import type { Message } from "./messages.ts";

export interface LinkListener {
  frame(frame: Frame): void;
  malformed(error: LogosError): void;
  closed(): void;
}

/** One connection that carries messages. */
export class Link {
  readonly #socket: WebSocket;
  #spelling: Spelling | undefined;

  /** With no spelling given, the link answers in that of the first frame it receives. */
  constructor(socket: WebSocket, spelling?: Spelling) {
    this.#socket = socket;
    this.#spelling = spelling;
    // Every error is followed by "close", which is what listeners act on.
    socket.on("error", () => {});
  }

  listen(listener: LinkListener): void {
    this.#socket.on("close", () => listener.closed());
    this.#socket.on("message", (bytes: Buffer, binary) => {
      const spelling = binary ? "msgpack" : "json";
      this.#spelling ??= spelling;
      let frame: Frame;
      try {
        frame = Frame.decode(bytes, spelling);
      } catch (error) {
        return listener.malformed(error as LogosError);
      }
      listener.frame(frame);
    });
  }

  send(message: Message): void {
    this.forward(new Frame(message));
  }

  forward(frame: Frame): void {
    const spelling = this.#spelling ?? "json";
    this.#socket.send(frame.bytes(spelling), { binary: spelling === "msgpack" });
  }

  /** Sends what is queued, then closes. */
  async close(): Promise<void> {
    if (this.#socket.readyState === WebSocket.CLOSED) return;
    const giveUp = setTimeout(() => this.#socket.terminate(), 1000);
    this.#socket.close();
    await new Promise((resolve) => this.#socket.once("close", resolve));
    clearTimeout(giveUp);
  }
}

export async function dial(url: string): Promise<Link> {
  const socket = new WebSocket(url, {
    maxPayload: maxFrameBytes,
    perMessageDeflate: false,
    handshakeTimeout: 5000,
  });
  const link = new Link(socket, "msgpack");
  await once(socket, "open");
  return link;
}

export interface Listener {
  url: string;
  close(): void;
}

/** Accepts links on a free loopback port. */
export async function listen(accept: (link: Link) => void): Promise<Listener> {
  const server = new WebSocket.Server({ host: "127.0.0.1", port: 0, maxPayload: maxFrameBytes });
  server.on("connection", (socket) => accept(new Link(socket)));
  await once(server, "listening");
  return {
    url: `ws://127.0.0.1:${(server.address() as AddressInfo).port}`,
    close() {
      server.close();
      for (const socket of server.clients) socket.terminate();
    },
  };
}
