import { connect } from "@nats-io/transport-node";
import { natsServer } from "../nats.ts";
import { withScript } from "../suite/servers.ts";
import { assertValid, callMs, type Figures, payload } from "../suite/timing.ts";

export async function calls(): Promise<Figures> {
  const { url, kill } = await natsServer({ jetstream: false });
  const measure = async (): Promise<Figures> => {
    const nats = await connect({ servers: url });
    const echo = async (): Promise<void> => {
      const reply = await nats.request("echo", JSON.stringify({ text: payload }));
      assertValid(reply.json<{ text: string }>().text === payload, "the echo differs");
    };
    return { callMs: await callMs(echo).finally(() => nats.close()) };
  };
  return withScript(new URL("nats-responder.mjs", import.meta.url), [url], measure).finally(kill);
}
