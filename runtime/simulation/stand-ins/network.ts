import { protocolVersion } from "../../../protocol/messages.ts";
import { Frame, type WireEncoding } from "../../../protocol/wire/frame.ts";
import { Link } from "../../../protocol/wire/link.ts";
import type { Listener, ListenOptions } from "../../../protocol/wire/listener.ts";
import type { Pipe } from "../../../protocol/wire/pipe.ts";
import { machine, running, type SimSocket } from "../machine/machine.ts";
import type { SimProcess } from "../machine/process.ts";

/** A frame, or null for the end of the connection. */
type Segment = [bytes: Buffer, encoding: WireEncoding] | null;

/** One end of a connection. It delivers in order, after delays that the scheduler picks. */
class Socket implements SimSocket {
  readonly owner: SimProcess;
  peer: Socket = this;
  /** What the peer has yet to read. */
  writableLength = 0;
  readonly writableHighWaterMark = 64 * 1024;
  readonly #inbox: Segment[] = [];
  readonly #release = (): void => this.#hangUp(true);
  #onFrame: ((bytes: Buffer, encoding: WireEncoding) => void) | undefined;
  #onClose = (): void => {};
  #onDrain = (): void => {};
  #delivering = false;
  #paused = false;
  #hungUp = false;
  #closed = false;

  constructor(owner: SimProcess) {
    this.owner = owner;
    owner.cleanups.add(this.#release);
    machine.sockets.add(this);
  }

  get pipe(): Pipe {
    return {
      socket: this as unknown as Pipe["socket"],
      read: (onFrame) => {
        this.#onFrame = onFrame;
        this.#deliverSoon();
      },
      onClose: (listener) => {
        this.#onClose = listener;
      },
      write: (bytes, encoding) => this.#write(bytes, encoding),
      pause: () => {
        this.#paused = true;
      },
      resume: () => {
        this.#paused = false;
        this.#deliverSoon();
      },
      end: () => this.end(),
    };
  }

  on(_: "drain", listener: () => void): void {
    this.#onDrain = listener;
  }

  cork(): void {}

  uncork(): void {}

  end(): void {
    this.#hangUp(false);
  }

  destroy(): void {
    this.#hangUp(true);
    this.#inbox.length = 0;
    this.#receive(null);
  }

  #write(bytes: Buffer, encoding: WireEncoding): void {
    if (this.#hungUp || !machine.effect() || this.#hungUp) return;
    machine.tap?.("sent", this, Frame.decode(bytes, encoding).message);
    this.writableLength += bytes.length;
    this.peer.#receive([bytes, encoding]);
  }

  /** An abrupt end may lose the last of what was written. */
  #hangUp(abruptly: boolean): void {
    if (this.#hungUp) return;
    this.#hungUp = true;
    this.owner.cleanups.delete(this.#release);
    machine.sockets.delete(this);
    const unread = this.peer.#inbox;
    if (abruptly && !this.peer.#closed && unread.at(-1) !== null)
      unread.length = Math.floor(machine.random() * (unread.length + 1));
    this.peer.#receive(null);
  }

  #receive(segment: Segment): void {
    this.#inbox.push(segment);
    this.#deliverSoon();
  }

  #deliverSoon(): void {
    if (this.#delivering || this.#closed || this.#inbox.length === 0 || !this.#onFrame) return;
    this.#delivering = true;
    machine.schedule(this.owner, machine.latencyMs(), () => {
      this.#delivering = false;
      // One read may bring several frames, with no promise settled between them.
      for (let more = true; more && !this.#closed; more = machine.random() < 0.6) {
        if (this.#inbox.length === 0 || (this.#paused && !this.#hungUp)) return;
        this.#deliver(this.#inbox.shift() ?? null);
      }
      this.#deliverSoon();
    });
  }

  #deliver(segment: Segment): void {
    const { peer } = this;
    if (!segment) {
      this.#closed = true;
      this.end();
      this.#onClose();
      return;
    }
    const wasFull = peer.writableLength >= peer.writableHighWaterMark;
    peer.writableLength -= segment[0].length;
    if (wasFull && peer.writableLength < peer.writableHighWaterMark)
      machine.schedule(peer.owner, 0, peer.#onDrain);
    machine.tap?.("received", this, Frame.decode(...segment).message);
    this.#onFrame?.(...segment);
  }
}

export function dial(url: string): Promise<Link | undefined> {
  const caller = running;
  return new Promise((resolve) =>
    machine.schedule(caller, machine.latencyMs(), () => {
      const port = machine.ports.get(url);
      if (!port) return resolve(undefined);
      const [local, remote] = [new Socket(caller), new Socket(port.owner)];
      [local.peer, remote.peer] = [remote, local];
      port.accept(remote);
      resolve(new Link(local.pipe, { encoding: "msgpack" }));
    }),
  );
}

/** Listens on a simulated port. Tokens are not checked. */
export async function listen(options: ListenOptions): Promise<Listener> {
  const url = `ws://127.0.0.1:${machine.disk.nextPid()}`;
  const links = new Set<Link>();
  const accept = (socket: SimSocket): void => {
    const link = new Link(socket.pipe, { writeTimeoutMs: 5000 });
    links.add(link);
    link.listen({
      frame({ message }) {
        if (message.type !== "hello") return link.destroy();
        link.send({ type: "welcome", version: protocolVersion });
        options.accept(link, message);
      },
      malformed: () => link.destroy(),
      closed() {},
    });
  };
  const stop = (): unknown => machine.ports.delete(url);
  if (running.alive) machine.ports.set(url, { owner: running, accept });
  running.cleanups.add(stop);
  return {
    url,
    async close() {
      stop();
      await Promise.all([...links].map((link) => link.close()));
    },
  };
}
