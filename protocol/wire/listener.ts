// Accepts links on a loopback port, for the router and for each provider's endpoint. One port
// serves both WebSockets and NDJSON, and an endpoint also has a local socket. A peer must open with a `hello` that has the home's token.
import { createHash, timingSafeEqual } from "node:crypto";
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";

import WebSocket = require("ws");

import { uniqueId } from "../call-id.ts";
import type { Failure } from "../errors.ts";
import { type Hello, type Message, protocolVersion } from "../messages.ts";
import { maxFrameBytes } from "./frame.ts";
import { Link } from "./link.ts";
import { hasLocalSockets, localSocketPath } from "./local-socket.ts";
import { lengthPipe, linePipe, type Pipe, webSocketPipe } from "./pipe.ts";
import { stallTolerantTimeout } from "./stall-tolerant-timeout.ts";

export interface Listener {
  url: string;
  /** The name of the local socket, if there is one. */
  socket?: string;
  /** Stops accepting, and closes each link after what it has queued. */
  close(): Promise<void>;
}

export interface ListenOptions {
  token(): string | undefined;
  /** Also listens on a local socket, where the system has them. The default is false. */
  withLocalSocket?: boolean;
  /** Receives each link whose peer has shown the token. */
  accept(link: Link, hello: Hello): void;
}

const writeTimeoutMs = 5000;
const helloTimeoutMs = 3000;
const maxHelloBytes = 16 * 1024;
const maxHandshakes = 1024;
const maxConnections = 8192;

/** Accepts WebSockets and NDJSON on one free loopback port, from peers that have the token. */
export async function listen(options: ListenOptions): Promise<Listener> {
  const handshakes = new Map<Socket, Handshake>();
  const links = new Set<Link>();
  const webSockets = new WebSocket.Server({
    noServer: true,
    clientTracking: false,
    maxPayload: maxFrameBytes,
    // `Frame.decode` checks for UTF-8, so that a bad frame is skipped in the same way on either
    // transport.
    skipUTF8Validation: true,
  });
  const http = createHttpServer((_, response) =>
    response.writeHead(426, { connection: "close" }).end(),
  );
  http.on("upgrade", (request, socket: Socket, head) =>
    webSockets.handleUpgrade(request, socket, head, (webSocket) =>
      handshakes.get(socket)?.openLink(webSocketPipe(webSocket, socket)),
    ),
  );

  const beginHandshake = (socket: Socket): Handshake => {
    const [oldest] = handshakes.keys();
    if (oldest && handshakes.size >= maxHandshakes) {
      handshakes.delete(oldest);
      oldest.destroy();
    }
    const handshake = new Handshake(socket, options.token, (link, hello) => {
      handshakes.delete(socket);
      links.add(link);
      void link.closed.then(() => links.delete(link));
      options.accept(link, hello);
    });
    handshakes.set(socket, handshake);
    socket.on("error", () => {}).once("close", () => handshakes.delete(socket));
    return handshake;
  };
  const server = createServer({ noDelay: true }, (socket) => {
    const handshake = beginHandshake(socket);
    socket.once("data", (first: Buffer) => {
      socket.pause().unshift(first);
      // A WebSocket opens with "GET", and no JSON does.
      if (first.toString("latin1", 0, 1) === "G") http.emit("connection", socket);
      else handshake.openLink(linePipe(socket));
      socket.resume();
    });
  });
  server.maxConnections = maxConnections;
  await once(server.listen({ host: "127.0.0.1", port: 0, backlog: maxHandshakes }), "listening");
  // An error here, such as running out of file descriptors, costs one peer its connection and no
  // more.
  server.on("error", () => {});
  const local = options.withLocalSocket
    ? listenLocally((socket) => beginHandshake(socket).openLink(lengthPipe(socket)))
    : undefined;
  return {
    socket: local?.name,
    url: `ws://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async close() {
      server.close();
      local?.server.close();
      for (const socket of handshakes.keys()) socket.destroy();
      await Promise.all([...links].map((link) => link.close()));
    },
  };
}

/** Returns undefined if the system has no local sockets, or forbids them. */
function listenLocally(
  accept: (socket: Socket) => void,
): { name: string; server: Server } | undefined {
  if (!hasLocalSockets) return undefined;
  const name = uniqueId();
  const server = createServer(accept).on("error", () => {});
  server.maxConnections = maxConnections;
  // With `exclusive`, the name is bound before `listen` returns.
  server.listen({ path: localSocketPath(name), backlog: maxHandshakes, exclusive: true });
  return server.listening ? { name, server } : undefined;
}

/**
 * A connection that has not shown the token yet, and so is allowed little time and little memory.
 */
class Handshake {
  readonly #socket: Socket;
  readonly #token: ListenOptions["token"];
  readonly #admit: ListenOptions["accept"];
  readonly #cancelTimeout: () => void;
  #link: Link | undefined;

  constructor(socket: Socket, token: ListenOptions["token"], admit: ListenOptions["accept"]) {
    this.#socket = socket;
    this.#token = token;
    this.#admit = admit;
    const message = `No hello came within ${helloTimeoutMs / 1000} s.`;
    this.#cancelTimeout = stallTolerantTimeout(helloTimeoutMs, () =>
      this.#refuse({ code: "timeout", message }),
    );
    socket.once("close", this.#cancelTimeout);
  }

  openLink(pipe: Pipe): Link {
    const link = new Link(pipe, { writeTimeoutMs });
    let admitted = false;
    const checkSize = (): void => {
      if (admitted) this.#socket.off("data", checkSize);
      else if (this.#socket.bytesRead > maxHelloBytes) {
        this.#refuse({ code: "too_large", message: `A hello is at most ${maxHelloBytes} bytes.` });
      }
    };
    this.#link = link;
    this.#socket.on("data", checkSize);
    link.listen({
      frame: ({ message }) => {
        const error = findHelloError(message, this.#token());
        if (error) return this.#refuse(error);
        admitted = true;
        this.#cancelTimeout();
        link.send({ type: "welcome", version: protocolVersion });
        this.#admit(link, message as Hello);
      },
      malformed: (error) => this.#refuse(error),
      closed() {},
    });
    return link;
  }

  #refuse(error: Failure): void {
    (this.#link ?? this.openLink(linePipe(this.#socket))).refuse(error);
  }
}

function findHelloError(hello: Message, token: string | undefined): Failure | undefined {
  if (hello.type !== "hello" || !isSameSecret(hello.token, token)) {
    const message = "The first message must be a hello with the token from the home folder.";
    return { code: "unauthorized", message };
  }
  if (hello.version === protocolVersion) return undefined;
  return {
    code: "bad_version",
    message: `Only version ${protocolVersion} of the protocol is spoken here.`,
  };
}

export function isSameSecret(given: unknown, token: string | undefined): boolean {
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return typeof given === "string" && !!token && timingSafeEqual(digest(given), digest(token));
}
