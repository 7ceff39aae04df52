// Each protocol's official client has one turn, in which the tool, the harness and the server are killed in
// that order. The world, which is outside Logos, counts the effects.
import { execFile } from "node:child_process";
import { promisify } from "node:util";
import OpenAI6 from "openai";
import OpenAI7 from "openai-7";
import { expect, test } from "vitest";
import { createClient } from "../../runtime/http-client/index.ts";
import { deployment, machine } from "../support/cluster.ts";
import { pythonWith } from "../support/languages.ts";
import { long } from "../support/long.ts";
import { hasNats } from "../support/nats.ts";
import { callingModel, callsPrompt, fixture, kill, project } from "../support/project.ts";
import { startWorld } from "../support/world.ts";
import { openChat, sdks, shown } from "./chats.ts";
import { serve } from "./serving.ts";
import { keyOf, order, sharedShop, shopServer } from "./shop.ts";

const shop = sharedShop();
const python = pythonWith("openai");
const token = keyOf("ann");

/** Each client is given a promise of the server's restart, and resolves to the reply's last words. */
const clients = {
  async "the typed client"({ server }, prompt) {
    const session = await createClient({ url: server.url, token }).createSession();
    const seen = [];
    const following = async () => {
      for await (const event of session.events())
        if (seen.push(event) && event.type === "end") return;
    };
    const [{ text }] = await Promise.all([session.prompt(prompt), following()]);
    const recorded = [];
    for await (const event of session.events({ follow: false })) recorded.push(event);
    expect(seen).toEqual(recorded);
    return text;
  },
};

for (const [version, sdk] of sdks) {
  clients[`ai ${version}`] = async ({ server, name }, prompt, restarted) => {
    const chat = openChat(sdk, server, "ann", name);
    await chat.sendMessage({ text: prompt });
    expect(chat.status).toBe("error");
    const goOn = await restarted;
    const resuming = chat.resumeStream();
    await expect.poll(() => chat.status).toBe("streaming");
    goOn();
    await resuming;
    expect([chat.status, chat.messages.length]).toEqual(["ready", 2]);
    expect(shown(chat.lastMessage).slice(0, -1)).toEqual([
      "Calling send.",
      "tool-send: output-error",
      "Calling charge.",
      "tool-charge: output-available",
      "reasoning: Hm.",
    ]);
    return shown(chat.lastMessage).at(-1);
  };
}

const streamedStart = "Calling send.\n\nCalling charge.\n\n";
for (const [version, OpenAI] of Object.entries({ 6: OpenAI6, 7: OpenAI7 })) {
  const clientOf = ({ url }) =>
    new OpenAI({ baseURL: `${url}/v1`, apiKey: token, maxRetries: 20 }).chat.completions;
  const requestOf = (content) => ({ model: "logos", messages: [{ role: "user", content }] });
  clients[`openai ${version}`] = async ({ server }, prompt) =>
    (await clientOf(server).create(requestOf(prompt))).choices[0].message.content;
  clients[`openai ${version}, streamed`] = async ({ server, name }, prompt) => {
    const ask = () =>
      clientOf(server)
        .stream(requestOf(prompt), { headers: { "idempotency-key": name } })
        .finalContent();
    // The client does not retry a stream that has begun, so its user does, with the same key.
    return (await ask().then(expect.unreachable, ask)).replace(streamedStart, "");
  };
}

for (const mode of python ? ["whole", "streamed"] : []) {
  clients[`Python's openai, ${mode}`] = async ({ server }, prompt) => {
    const args = [fixture("openai-client.py"), `${server.url}/v1`, token, prompt, mode];
    return (await promisify(execFile)(python.command, args, { env: python.env })).stdout
      .trim()
      .replace(streamedStart, "");
  };
}

const slow = /^openai 6|Python's openai, streamed/;

test.for(Object.keys(clients).filter((name) => long || !slow.test(name)))(
  "%s finishes a turn through three kills",
  async (client) => {
    const given = await shop();
    const { app, logos, server, world, model, name, effects } = given;
    const prompt = order(
      [
        ["send", { hold: true }],
        ["charge", { hold: true }],
      ],
      { pause: true, name },
    );
    const faults = async () => {
      await kill((await world.run(1)).pid);
      const charging = await world.run(2);
      const [{ id }] = (await logos.sessions({ state: "unfinished" })).sessions;
      await app.killHarness(id);
      const pausing = model.paused();
      charging.release();
      const goOn = await pausing;
      await server.restart();
      if (!client.startsWith("ai")) goOn();
      return goOn;
    };
    const restarted = faults();
    const [text] = await Promise.all([clients[client](given, prompt, restarted), restarted]);
    expect([text, effects()]).toEqual(["Done: message 1. charge done", ["send", "charge"]]);
  },
);

test("a server that was killed with its whole system finishes the turn, under the same token", async () => {
  const world = await startWorld();
  const app = project({ model: callingModel, plugins: { effects: world.plugin() } });
  const server = await serve(app);
  const session = await createClient({ url: server.url, token: server.token }).createSession({
    id: "s",
  });
  const turn = session.prompt(callsPrompt(["send"], ["put", { hold: true }]));
  await world.run(2);
  server.command.child.kill("SIGSTOP");
  await app.killAll();
  await server.restart();
  (await world.run(3)).release();
  expect(JSON.parse((await turn).text).results).toEqual(["send done", "put done"]);
  expect(world.runs.map(({ tool }) => tool)).toEqual(["send", "put", "put"]);
  expect(await server.stop()).toBe(0);
  await app.expectVerified();
});

test.runIf(hasNats)("a request is retried on another machine's server", async () => {
  const [world, cluster] = [await startWorld(), await deployment()];
  const config = { plugins: { effects: world.plugin() }, server: shopServer };
  const first = await serve(machine("a", cluster, config));
  const second = await serve(machine("b", cluster, config));
  const [here, there] = [first.as(token), second.as(token)];
  await here.post("/v1/sessions", { id: "s" });
  const request = [
    "/v1/sessions/s/prompts",
    { text: callsPrompt(["send", { hold: true }], ["bump"]) },
    { "idempotency-key": "k" },
  ];
  expect(
    (await here.post(request[0], request[1], { ...request[2], prefer: "respond-async" })).status,
  ).toBe(202);
  const retry = there.post(...request);
  (await world.run(1)).release();
  expect(JSON.parse((await retry).body.text).results).toEqual(["send done", "1"]);
  expect((await there.get("/v1/ui/chat/s")).body).toHaveLength(2);
  const undos = [here, there].map((caller) =>
    caller.post("/v1/sessions/s/rewind", { dryRun: true }),
  );
  for (const { body } of await Promise.all(undos))
    expect(body).toMatchObject({ undone: [{ tool: "bump" }], left: [{ tool: "send" }] });
  expect([(await second.as(keyOf("bob")).get("/v1/sessions/s")).status, world.runs.length]).toEqual(
    [404, 2],
  );
});
