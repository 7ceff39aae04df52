import { connect } from "@nats-io/transport-node";
import { natsServer } from "../nats.ts";
import { assertValid, callMs, type Figures, payload } from "../suite/timing.ts";
import { withResponder } from "./servers.ts";

export async function calls(): Promise<Figures> {
  const { port, kill } = await natsServer({ jetstream: false });
  const measure = async (): Promise<Figures> => {
    const nats = await connect({ servers: `127.0.0.1:${port}` });
    const echo = async (): Promise<void> => {
      const reply = await nats.request("echo", JSON.stringify({ text: payload }));
      assertValid(reply.json<{ text: string }>().text === payload, "the echo differs");
    };
    return { callMs: await callMs(echo).finally(() => nats.close()) };
  };
  return withResponder("nats", port, measure).finally(kill);
}
