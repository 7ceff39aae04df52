// The echo server for the NATS peer.
import { connect } from "@nats-io/transport-node";

const nats = await connect({ servers: process.argv[2] });
nats.subscribe("echo", {
  callback: (_, message) => void message.respond(JSON.stringify(message.json())),
});
await nats.flush();
process.send?.("ready");
