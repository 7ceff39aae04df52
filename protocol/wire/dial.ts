import type { Socket } from "node:net";

// Node loads CommonJS in half the time this way, and a killed process is waiting to come back.
import WebSocket = require("ws");

import { maxFrameBytes } from "./frame.ts";
import { Link } from "./link.ts";
import { webSocketPipe } from "./pipe.ts";

const handshakeTimeoutMs = 5000;

/** Undefined if nothing answers there. The link has no write timeout: the far end may make it wait. */
export function dial(url: string, signal: AbortSignal): Promise<Link | undefined> {
  return new Promise((resolve) => {
    const webSocket = new WebSocket(url, {
      maxPayload: maxFrameBytes,
      perMessageDeflate: false,
      // A mask guards proxies against browsers. On loopback there is neither, and zeros cost nothing.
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
        settle(new Link(webSocketPipe(webSocket, socket), { spelling: "msgpack" })),
      ),
    );
  });
}
