import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { onTestFinished } from "vitest";
import { natsProgram, natsServer, natsTrio } from "../../bench/nats.ts";
import { hasProgram } from "./programs.ts";

export const hasNats = hasProgram("nats-server", natsProgram);

/** Starts a NATS server for one test. */
export async function startNats(options?) {
  const server = await natsServer(options);
  onTestFinished(server.kill);
  return server;
}

/** Starts a cluster of three NATS servers for one test. */
export async function startNatsTrio(options?) {
  const trio = await natsTrio(options);
  onTestFinished(trio.kill);
  return trio;
}

/**
 * Starts a proxy between one machine and the NATS servers. After `cut`, it drops all bytes and closes
 * no socket, as a broken network does. A test can also replace `drops` and `changes`.
 * With `bitsPerSecond`, all its connections share that rate in each direction.
 */
export async function faultyProxy(servers, { bitsPerSecond = Infinity } = {}) {
  const sockets = new Set();
  const queues = new Map();
  function carry(bytes, to, toServer) {
    if (bitsPerSecond === Infinity) return to.write(bytes);
    const arrival = (queues.get(toServer) ?? Promise.resolve())
      .then(() => sleep((bytes.length * 8000) / bitsPerSecond))
      .then(() => to.write(bytes));
    queues.set(toServer, arrival);
  }
  const proxy = {
    urls: [],
    drops: (_bytes, _toServer) => false,
    changes: (bytes) => bytes,
    cut,
    restore,
  };
  function cut() {
    proxy.drops = () => true;
  }
  /** Ends the fault. The proxy cannot resend what it dropped as TCP would, so it closes each connection. */
  function restore() {
    proxy.drops = () => false;
    for (const socket of sockets) socket.destroy();
  }
  for (const { port } of servers) {
    const listener = createServer({ noDelay: true }, (client) => {
      const upstream = connect({ port, host: "127.0.0.1", noDelay: true });
      for (const [from, to] of [
        [client, upstream],
        [upstream, client],
      ]) {
        sockets.add(from);
        from.on(
          "data",
          (bytes) =>
            proxy.drops(bytes, from === client) || carry(proxy.changes(bytes), to, from === client),
        );
        from
          .on("error", () => {})
          .on("close", () => {
            sockets.delete(from);
            if (!proxy.drops(Buffer.alloc(0), from === client)) to.destroy();
          });
      }
    });
    await once(listener.listen(0, "127.0.0.1"), "listening");
    proxy.urls.push(`nats://127.0.0.1:${listener.address().port}`);
    onTestFinished(() => {
      restore();
      listener.close();
    });
  }
  return proxy;
}
