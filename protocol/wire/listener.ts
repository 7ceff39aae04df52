import { createHash, timingSafeEqual } from "node:crypto";
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { type AddressInfo, createServer, type Socket } from "node:net";

import WebSocket = require("ws");

import type { Failure } from "../errors.ts";
import { type Hello, type Message, protocolVersion } from "../messages.ts";
import { maxFrameBytes } from "./frame.ts";
import { Link } from "./link.ts";
import { linePipe, type Pipe, webSocketPipe } from "./pipe.ts";
import { stallTolerantTimeout } from "./stall-tolerant-timeout.ts";

export interface Listener {
  url: string;
  /** Stops accepting, and closes each link after what it has queued. */
  close(): Promise<void>;
}

export interface ListenOptions {
  token(): string | undefined;
  /** Given each link whose peer has shown the token. */
  accept(link: Link, hello: Hello): void;
}

const writeTimeoutMs = 5000;
const helloTimeoutMs = 3000;
const maxHelloBytes = 16 * 1024;
const maxStrangers = 1024;
const maxConnections = 8192;

/** Accepts WebSockets and NDJSON on one free loopback port, from peers that have the token. */
export async function listen(host: ListenOptions): Promise<Listener> {
  const strangers = new Map<Socket, Stranger>();
  const links = new Set<Link>();
  const webSockets = new WebSocket.Server({
    noServer: true,
    clientTracking: false,
    maxPayload: maxFrameBytes,
    // Frames are checked for it in one place, and skipped in the same way whatever carried them.
    skipUTF8Validation: true,
  });
  const http = createHttpServer((_, response) =>
    response.writeHead(426, { connection: "close" }).end(),
  );
  http.on("upgrade", (request, socket: Socket, head) =>
    webSockets.handleUpgrade(request, socket, head, (webSocket) =>
      strangers.get(socket)?.speakThrough(webSocketPipe(webSocket, socket)),
    ),
  );

  const server = createServer({ noDelay: true }, (socket) => {
    const [oldest] = strangers.keys();
    if (oldest && strangers.size >= maxStrangers) {
      strangers.delete(oldest);
      oldest.destroy();
    }
    const stranger = new Stranger(socket, host.token, (link, hello) => {
      strangers.delete(socket);
      links.add(link);
      void link.closed.then(() => links.delete(link));
      host.accept(link, hello);
    });
    strangers.set(socket, stranger);
    socket.on("error", () => {}).once("close", () => strangers.delete(socket));
    socket.once("data", (first: Buffer) => {
      socket.pause().unshift(first);
      // A WebSocket opens with "GET", and no JSON does.
      if (first.toString("latin1", 0, 1) === "G") http.emit("connection", socket);
      else stranger.speakThrough(linePipe(socket));
      socket.resume();
    });
  });
  server.maxConnections = maxConnections;
  await once(server.listen({ host: "127.0.0.1", port: 0, backlog: maxStrangers }), "listening");
  // Such as running out of file descriptors, which costs one peer its connection and no more.
  server.on("error", () => {});
  return {
    url: `ws://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async close() {
      server.close();
      for (const socket of strangers.keys()) socket.destroy();
      await Promise.all([...links].map((link) => link.close()));
    },
  };
}

/** A connection that has not shown the token yet, and so is given little time and little memory. */
class Stranger {
  readonly #socket: Socket;
  readonly #token: ListenOptions["token"];
  readonly #admit: ListenOptions["accept"];
  readonly #stopWaiting: () => void;
  #link: Link | undefined;

  constructor(socket: Socket, token: ListenOptions["token"], admit: ListenOptions["accept"]) {
    this.#socket = socket;
    this.#token = token;
    this.#admit = admit;
    const message = `No hello came within ${helloTimeoutMs / 1000} s.`;
    this.#stopWaiting = stallTolerantTimeout(helloTimeoutMs, () =>
      this.#refuse({ code: "timeout", message }),
    );
    socket.once("close", this.#stopWaiting);
  }

  speakThrough(pipe: Pipe): Link {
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
        const fault = faultIn(message, this.#token());
        if (fault) return this.#refuse(fault);
        admitted = true;
        this.#stopWaiting();
        link.send({ type: "welcome", version: protocolVersion });
        this.#admit(link, message as Hello);
      },
      malformed: (error) => this.#refuse(error),
      closed() {},
    });
    return link;
  }

  #refuse(error: Failure): void {
    (this.#link ?? this.speakThrough(linePipe(this.#socket))).refuse(error);
  }
}

function faultIn(hello: Message, token: string | undefined): Failure | undefined {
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
