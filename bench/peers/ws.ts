import { once } from "node:events";
import { WebSocket } from "ws";
import { freePorts } from "../nats.ts";
import { callMs, callsPerSecond, type Figures, payload } from "../suite/timing.ts";
import { withResponder } from "./servers.ts";

/**
 * Measures the lower bound: JSON over a corked WebSocket, with no check, no deadline and no retry.
 */
export async function calls(): Promise<Figures> {
  const [port = 0] = await freePorts(1);
  return withResponder("ws", port, async () => {
    const webSocket = new WebSocket(`ws://127.0.0.1:${port}`);
    const [[{ socket }]] = await Promise.all([once(webSocket, "upgrade"), once(webSocket, "open")]);
    const waiting = new Map<number, (text: string) => void>();
    let last = 0;
    webSocket.on("message", (bytes) => {
      const { id, text } = JSON.parse(String(bytes));
      waiting.get(id)?.(text);
      waiting.delete(id);
    });
    const echo = (): Promise<string> =>
      new Promise((resolve) => {
        waiting.set(++last, resolve);
        socket.cork();
        process.nextTick(() => socket.uncork());
        webSocket.send(JSON.stringify({ id: last, text: payload }));
      });
    const figures = { callMs: await callMs(echo), perSecond: await callsPerSecond(echo) };
    webSocket.terminate();
    return figures;
  });
}
