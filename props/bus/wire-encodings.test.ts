import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { createActor, waitFor } from "xstate";
import { routerMachine } from "../../actors/router/machine.ts";
import { connectRaw, encodings } from "../../test/support/raw-node.ts";
import { checkProperty } from "../support/search.ts";
import { jsonValue } from "../support/values.ts";

// This uses real sockets and a real router, and nodes that have none of Logos's code.
async function nodeOfEachEncoding() {
  const input = { token: "secret", generation: 1, lives: () => true };
  const router = createActor(routerMachine, { input }).start();
  onTestFinished(() => router.send({ type: "stop" }));
  const { url } = (await waitFor(router, (snapshot) => snapshot.hasTag("ready"))).context.listener;
  return Promise.all(
    encodings.map(async (encoding) => {
      const node = await connectRaw(url, encoding);
      node.send({ type: "hello", version: 1, token: input.token });
      node.send({ type: "subscribe", topics: ["news"] });
      await node.register(encoding);
      node.onCall = (call) => node.reply(call, call.args);
      return node;
    }),
  );
}

test("a message means the same, whichever encoding sends it and whichever receives it", async () => {
  const nodes = await nodeOfEachEncoding();
  await checkProperty(
    fc.asyncProperty(jsonValue, async (value) => {
      for (const sender of nodes) {
        const from = nodes.map(({ received }) => received.length);
        sender.broadcast("news", value);
        const replies = await Promise.all(nodes.map(({ id }) => sender.call(id, "echo", value)));
        expect(replies.map(({ result }) => result)).toEqual(nodes.map(() => value));
        for (const [i, { received }] of nodes.entries()) {
          const [broadcast, call] = received
            .slice(from[i])
            .filter(({ type }) => /^(broadcast|call)$/.test(type));
          expect(broadcast).toEqual({
            type: "broadcast",
            from: sender.id,
            topic: "news",
            data: value,
          });
          expect(call).toMatchObject({ from: sender.id, name: "echo" });
        }
      }
    }),
    150,
  );
});
