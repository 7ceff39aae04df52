import { connect, type Socket } from "node:net";

// `require` loads this CommonJS package in half the time of `import`, which shortens every restart.
import WebSocket = require("ws");

import { maxFrameBytes } from "./frame.ts";
import { Link } from "./link.ts";
import { hasLocalSockets, localSocketPath } from "./local-socket.ts";
import { lengthPipe, webSocketPipe } from "./pipe.ts";

const handshakeTimeoutMs = 5000;

/**
 * Resolves to undefined if nothing answers. The local socket of that name is tried first, if one is
 * given. The link has no write timeout, because the other end may apply back-pressure.
 */
export async function dial(
  url: string,
  signal: AbortSignal,
  socketName?: string,
): Promise<Link | undefined> {
  const local = hasLocalSockets && socketName ? await dialLocalSocket(socketName) : undefined;
  return local ?? (signal.aborted ? undefined : dialWebSocket(url, signal));
}

/** This never waits for the peer: the kernel accepts or refuses a local connection at once. */
function dialLocalSocket(name: string): Promise<Link | undefined> {
  return new Promise((resolve) => {
    const socket = connect(localSocketPath(name), () => resolve(new Link(lengthPipe(socket), {})));
    socket.on("error", () => resolve(undefined));
  });
}

function dialWebSocket(url: string, signal: AbortSignal): Promise<Link | undefined> {
  return new Promise((resolve) => {
    const webSocket = new WebSocket(url, {
      maxPayload: maxFrameBytes,
      perMessageDeflate: false,
      // A mask protects proxies from browsers. Loopback has neither, and a mask of zeros costs
      // nothing.
      generateMask: (mask) => void mask.fill(0),
      handshakeTimeout: handshakeTimeoutMs,
    });
    const abort = (): void => webSocket.terminate();
    const settle = (link?: Link): void => {
      signal.removeEventListener("abort", abort);
      resolve(link);
    };
    signal.addEventListener("abort", abort);
    webSocket.on("error", () => settle());
    webSocket.once("upgrade", ({ socket }: { socket: Socket }) =>
      webSocket.once("open", () =>
        settle(new Link(webSocketPipe(webSocket, socket), { encoding: "msgpack" })),
      ),
    );
  });
}
