import { randomUUID } from "node:crypto";
import { EventEmitter, once } from "node:events";
import { connect } from "node:net";
import { pack, unpack } from "msgpackr";
import { onTestFinished } from "vitest";
import { WebSocket } from "ws";

export const encodings = ["msgpack", "json", "ndjson"];

export const routerUrl = (app) => JSON.parse(app.read(".logos/system.json")).url;

/** A node that has only a socket and docs/reference/protocol.md, and none of Logos's code. */
class RawNode {
  /** Every message that this node has received, in order. */
  received = [];
  id;
  onCall;
  #arrivals = new EventEmitter().setMaxListeners(0);
  #taken = new Map();
  #replies = new Map();
  #calls = 0;

  constructor(encoding, url) {
    this.encoding = encoding;
    if (encoding === "ndjson") {
      this.socket = connect({ host: "127.0.0.1", port: Number(new URL(url).port), noDelay: true });
      let pieces = [];
      this.socket.setEncoding("utf8").on("error", () => {});
      // A last line with no end was cut off, and is not a message.
      this.socket.on("data", (text) => {
        pieces.push(text);
        if (!text.includes("\n")) return;
        const lines = pieces.join("").split("\n");
        pieces = [lines.pop()];
        for (const line of lines) this.#receive(JSON.parse(line));
      });
    } else {
      this.socket = new WebSocket(url).on("error", () => {});
      // Each decoder throws on the other encoding.
      this.socket.on("message", (bytes) =>
        this.#receive(encoding === "json" ? JSON.parse(bytes) : unpack(bytes)),
      );
    }
    this.opened = once(this.socket, encoding === "ndjson" ? "connect" : "open");
    this.closed = new Promise((resolve) => this.socket.once("close", resolve));
    onTestFinished(() => this.end());
  }

  write(frame) {
    if (this.encoding !== "ndjson")
      return this.socket.send(frame, { binary: this.encoding === "msgpack" });
    this.socket.write(frame);
    this.socket.write("\n");
  }

  send(message) {
    this.write(this.encoding === "msgpack" ? pack(message) : JSON.stringify(message));
  }

  all(...types) {
    return this.received.filter(({ type }) => types.includes(type));
  }

  /** Resolves to the first message that passes `test`, whether it has arrived yet or not. */
  async find(test, from = 0) {
    for (let i = from; ; i += 1) {
      while (i >= this.received.length) await once(this.#arrivals, "message");
      if (test(this.received[i], i)) return this.received[i];
    }
  }

  /** Resolves to the next message of these types that an earlier call has not returned. */
  next(...types) {
    const key = types.join();
    return this.find(
      ({ type }, i) => types.includes(type) && this.#taken.set(key, i + 1),
      this.#taken.get(key),
    );
  }

  register(id, more = {}) {
    this.id = id;
    this.row = { id, role: "tool", incarnation: randomUUID(), epoch: 0, provides: [], ...more };
    this.send({ type: "register", node: this.row });
    return this.next("registered", "denied");
  }

  call(to, name, args = {}, more = {}) {
    const id = more.id ?? `${this.row.incarnation}:${++this.#calls}`;
    this.send({ type: "call", from: this.id, to, id, name, args, ...more });
    return new Promise((resolve) => this.#replies.set(id, resolve));
  }

  reply({ from, id }, result) {
    this.send({ type: "reply", from: this.id, to: from, id, result });
  }

  broadcast(topic, data) {
    this.send({ type: "broadcast", from: this.id, topic, data });
  }

  /** Resolves once the router has dealt with all that was sent before. */
  roundTrip() {
    return this.call("nobody", "nothing");
  }

  end() {
    if (this.encoding === "ndjson") this.socket.destroy();
    else this.socket.terminate();
  }

  #receive(message) {
    this.received.push(message);
    if (message.type === "reply") this.#replies.get(message.id)?.(message);
    if (message.type === "call") this.onCall?.(message);
    this.#arrivals.emit("message");
  }
}

/** Opens a connection, and sends nothing on it. */
export async function connectRaw(url, encoding = "ndjson") {
  const node = new RawNode(encoding, url);
  await node.opened;
  return node;
}

export async function connectWithHello(
  app,
  encoding = "ndjson",
  { url = routerUrl(app), ...hello } = {},
) {
  const node = await connectRaw(url, encoding);
  node.send({ type: "hello", version: 1, token: app.read(".logos/token"), ...hello });
  return node;
}

export async function registerRaw(app, id, more = {}, encoding = "ndjson") {
  const node = await connectWithHello(app, encoding);
  const receipt = await node.register(id, more);
  if (receipt.error) throw new Error(receipt.error.message);
  return node;
}

/** Registers a provider that returns its arguments. Having no endpoint, it is called through the router. */
export async function registerEcho(app, id, encoding = "ndjson") {
  const node = await registerRaw(app, id, { provides: [{ name: id, effect: "read" }] }, encoding);
  node.onCall = (call) => node.reply(call, call.args);
  return node;
}

export async function tableOf(app) {
  const node = await connectWithHello(app);
  const snapshot = await node.next("snapshot");
  node.end();
  return snapshot;
}

export const rowOf = async (app, id) => (await tableOf(app)).nodes.find((node) => node.id === id);
