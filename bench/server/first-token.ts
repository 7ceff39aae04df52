// The time from a provider's first token to its arrival at a client. The provider and the client are both
// in this process, so one clock times both ends.
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import type { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { withScript } from "../suite/servers.ts";
import { assertValid, type Figures, median, quantile } from "../suite/timing.ts";
import { Caller, nextOwner, withServedSystem } from "./system.ts";

const token = "FIRST-TOKEN";
const samples = 100;
/** The provider is silent for this long before its first token, and again before it ends the reply. */
const pauseMs = 40;

let sentAt = 0;
let hasEnded = false;

const provider = createServer(async (request, response) => {
  const send = (delta: object, finish_reason: string | null = null): unknown =>
    response.write(
      `data: ${JSON.stringify({ choices: [{ index: 0, delta, finish_reason }] })}\n\n`,
    );
  await once(request.resume(), "end");
  response.writeHead(200, { "content-type": "text/event-stream" }).flushHeaders();
  await sleep(pauseMs);
  [sentAt, hasEnded] = [performance.now(), false];
  send({ content: token });
  await sleep(pauseMs);
  hasEnded = true;
  send({}, "stop");
  response.end("data: [DONE]\n\n");
});

/** Reads a stream until it ends or has `last`, and returns the time that the token took. */
async function delayIn(stream: Readable, last?: string): Promise<number> {
  let [text, delayMs] = ["", Number.NaN];
  for await (const piece of stream) {
    text += piece;
    if (Number.isNaN(delayMs) && text.includes(token)) delayMs = performance.now() - sentAt;
    if (last && text.includes(last)) break;
  }
  assertValid(delayMs >= 0 && hasEnded, "a reply did not arrive");
  return delayMs;
}

function routesOf(logos: Caller, proxy: Caller): Record<string, () => Promise<number>> {
  let asked = 0;
  const complete = async (caller: Caller): Promise<number> => {
    const messages = [{ role: "user", content: `Question ${++asked}` }];
    const body = { model: "logos", stream: true, messages };
    return delayIn(await caller.open(nextOwner(), "/v1/chat/completions", body));
  };
  return {
    proxy: () => complete(proxy),
    completions: () => complete(logos),
    async useChat() {
      const message = { id: "m", role: "user", parts: [{ type: "text", text: "Question" }] };
      return delayIn(await logos.open(nextOwner(), "/v1/ui/chat", { id: `c${++asked}`, message }));
    },
    async events() {
      const owner = nextOwner();
      const path = await logos.newSession(owner);
      const [delayMs] = await Promise.all([
        delayIn(await logos.open(owner, `${path}/events`), '"type":"end"'),
        logos.post(owner, `${path}/prompts`, { text: "Question" }),
      ]);
      return delayMs;
    },
  };
}

/** The routes take turns, one request at a time. */
async function sample(routes: Record<string, () => Promise<number>>): Promise<Figures> {
  const times = new Map(Object.keys(routes).map((name) => [name, [] as number[]]));
  for (let nth = 0; nth < samples; nth += 1)
    for (const [name, route] of Object.entries(routes)) times.get(name)?.push(await route());
  const figures: Figures = {};
  for (const [name, each] of times) {
    figures[name] = median(each);
    figures[`${name} added`] = median(each) - median(times.get("proxy") ?? []);
    figures[`${name} p95`] = quantile(each, 0.95);
  }
  return figures;
}

export async function firstToken(folder: string, repeats: number): Promise<Figures[]> {
  await once(provider.listen(0, "127.0.0.1"), "listening");
  const url = `http://127.0.0.1:${(provider.address() as AddressInfo).port}`;
  const model = { provider: "openai-compatible", baseUrl: `${url}/v1`, model: "stand-in" } as const;
  const measure = ({ port }: AddressInfo): Promise<Figures[]> =>
    withServedSystem(folder, { model }, async ({ caller }) => {
      const proxy = new Caller(`http://127.0.0.1:${port}`);
      const runs: Figures[] = [];
      for (let run = 0; run < repeats; run += 1) runs.push(await sample(routesOf(caller, proxy)));
      await proxy.close();
      return runs;
    });
  try {
    return await withScript(new URL("proxy.mjs", import.meta.url), [url], measure);
  } finally {
    provider.close().closeAllConnections();
  }
}
