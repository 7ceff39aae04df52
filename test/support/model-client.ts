import { afterAll } from "vitest";
import { httpModel } from "../../actors/model/provider/http-model.ts";
import { startModelServer } from "./model-server.ts";

export const settings = { maxRetries: 0, idleTimeoutMs: 60_000, images: true, schemas: true };
export const user = (text) => ({ role: "user", text });
export const assistant = (reply) => ({ role: "assistant", ...reply });

/** Starts a provider on loopback for a whole test file. `connect` makes the model node's client. */
export async function modelOnLoopback() {
  const server = await startModelServer();
  afterAll(server.close);
  const connect = (provider, more, env = {}) =>
    httpModel(server.model(provider, { ...settings, ...more }), { ...process.env, ...env });
  return { server, connect };
}

/** Makes one attempt, as the model node does. */
export function ask(model, messages = [user("Go")], { tools = [], schema, ...more } = {}) {
  const { signal } = new AbortController();
  const context = { system: "", tools, schema };
  return model.reply({
    session: "s",
    context,
    messages,
    signal,
    onText() {},
    onRestart() {},
    ...more,
  });
}

/** Returns two messages: a reply that made one call, and its result. */
export function callAndResult(origin, id, images) {
  return [
    assistant({ origin, parts: [{ type: "call", id, name: "look", args: {} }] }),
    { role: "tool", results: [{ name: "look", text: "Seen.", failed: false, images }] },
  ];
}

export const toolNamed = (name, input = { type: "object" }) => ({ name, description: "", input });
