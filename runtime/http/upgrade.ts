// Sends a request for a WebSocket through the same `fetch` function as any other, so that it meets the same
// checks. The function accepts it with `takeUpgrade`. If it does not, its response is the refusal.
import { IncomingMessage, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";

export type Upgrade = { incoming: IncomingMessage; socket: Duplex; head: Buffer };

const upgrades = new WeakMap<Request, Upgrade>();

/**
 * Node sends every request that has an `Upgrade` header to the `upgrade` listener. Java's client and
 * `curl --http2` offer `h2c` with ordinary requests, so this class lets only a WebSocket count.
 */
export class WebSocketAwareMessage extends IncomingMessage {
  get upgrade(): boolean {
    return this.method === "GET" && this.headers.upgrade?.toLowerCase() === "websocket";
  }

  set upgrade(_: boolean) {}
}

export function isUpgrade(request: Request): boolean {
  return upgrades.has(request);
}

/** Hands over the connection of a request for a WebSocket. The response to that request is then not sent. */
export function takeUpgrade(request: Request): Upgrade | undefined {
  const upgrade = upgrades.get(request);
  upgrades.delete(request);
  return upgrade;
}

export async function answerUpgrade(
  upgrade: Upgrade,
  fetch: (request: Request) => Response | Promise<Response>,
): Promise<void> {
  const { incoming, socket } = upgrade;
  socket.on("error", () => {});
  let status = 400;
  try {
    const headers = incoming.headers as Record<string, string>;
    const request = new Request(`http://${headers.host}${incoming.url}`, { headers });
    upgrades.set(request, upgrade);
    const response = await fetch(request);
    if (!isUpgrade(request)) return;
    // A route that has no WebSocket may have begun a stream, which nobody will read.
    await response.body?.cancel();
    if (!response.ok) ({ status } = response);
  } catch {
    // The Host or the address is not valid.
  }
  const head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nconnection: close\r\n\r\n`;
  socket.end(head, () => socket.destroy());
}
