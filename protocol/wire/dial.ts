import type { Socket } from "node:net";

// `require` loads this CommonJS package in half the time of `import`, which shortens every restart.
import WebSocket = require("ws");

import { maxFrameBytes } from "./frame.ts";
import { Link } from "./link.ts";
import { webSocketPipe } from "./pipe.ts";

const handshakeTimeoutMs = 5000;

/**
 * Resolves to undefined if nothing answers at `url`. The link has no write timeout, because the
 * other end may apply back-pressure.
 */
export function dial(url: string, signal: AbortSignal): Promise<Link | undefined> {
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
