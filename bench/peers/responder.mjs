// The echo server for the NATS peer and for the bare WebSocket peer.
import { once } from "node:events";
import { connect } from "@nats-io/transport-node";
import { WebSocketServer } from "ws";

const [kind, port] = process.argv.slice(2);

if (kind === "nats") {
  const nats = await connect({ servers: `127.0.0.1:${port}` });
  nats.subscribe("echo", {
    callback: (_, message) => void message.respond(JSON.stringify(message.json())),
  });
  await nats.flush();
} else {
  const server = new WebSocketServer({ host: "127.0.0.1", port: Number(port) });
  server.on("connection", (webSocket, { socket }) =>
    webSocket.on("message", (bytes) => {
      socket.cork();
      process.nextTick(() => socket.uncork());
      webSocket.send(JSON.stringify(JSON.parse(String(bytes))));
    }),
  );
  await once(server, "listening");
}
process.send?.("ready");
