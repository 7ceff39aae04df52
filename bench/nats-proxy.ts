// A proxy between one machine and the NATS servers, with which the tests and the soaks break its network.
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

export interface NatsProxy {
  urls: string[];
  /** A caller may replace these two, to lose or alter some bytes. */
  drops(bytes: Buffer, toServer: boolean): boolean;
  changes(bytes: Buffer): Buffer;
  /** Drops all bytes and closes no socket, as a broken network does. */
  cut(): void;
  /** Ends the fault. The proxy cannot resend what it dropped as TCP would, so it closes each connection. */
  restore(): void;
  close(): void;
}

/** With `bitsPerSecond`, all the proxy's connections share that rate in each direction. */
export async function natsProxy(
  servers: { port: number }[],
  { bitsPerSecond = Infinity } = {},
): Promise<NatsProxy> {
  const sockets = new Set<Socket>();
  const queues = new Map<boolean, Promise<unknown>>();
  function carry(bytes: Buffer, to: Socket, toServer: boolean): void {
    if (bitsPerSecond === Infinity) return void to.write(bytes);
    const arrival = (queues.get(toServer) ?? Promise.resolve())
      .then(() => sleep((bytes.length * 8000) / bitsPerSecond))
      .then(() => to.write(bytes));
    queues.set(toServer, arrival);
  }
  function link(from: Socket, to: Socket, toServer: boolean): void {
    sockets.add(from);
    from
      .on(
        "data",
        (bytes) => proxy.drops(bytes, toServer) || carry(proxy.changes(bytes), to, toServer),
      )
      .on("error", () => {})
      .on("close", () => {
        sockets.delete(from);
        if (!proxy.drops(Buffer.alloc(0), toServer)) to.destroy();
      });
  }
  const listeners = servers.map(({ port }) =>
    createServer({ noDelay: true }, (client) => {
      const upstream = connect({ port, host: "127.0.0.1", noDelay: true });
      link(client, upstream, true);
      link(upstream, client, false);
    }).listen(0, "127.0.0.1"),
  );
  await Promise.all(listeners.map((listener) => once(listener, "listening")));
  const proxy: NatsProxy = {
    urls: listeners.map((each) => `nats://127.0.0.1:${(each.address() as AddressInfo).port}`),
    drops: () => false,
    changes: (bytes) => bytes,
    cut() {
      proxy.drops = () => true;
    },
    restore() {
      proxy.drops = () => false;
      for (const socket of sockets) socket.destroy();
    },
    close() {
      proxy.restore();
      for (const listener of listeners) listener.close();
    },
  };
  return proxy;
}
