import { expect, test } from "vitest";
import { pluginText, project } from "../support/project.ts";
import { live, liveModel } from "./live-model.ts";

const model = await liveModel();
process.env.LIVE_KEY = "unused";

/** Reads the server's own count from its stream, with none of the code under test. */
function cachedTokensIn({ stream }) {
  const counts = [...stream.matchAll(/"(?:cached_tokens|cache_read_input_tokens)": ?(\d+)/g)];
  return Number(counts.at(-1)?.[1] ?? 0);
}

// llama.cpp speaks Anthropic's API too. Another server is only known to speak the first.
const providers = live.url ? ["openai-compatible"] : ["openai-compatible", "anthropic"];

test.for(providers)(
  "the cached tokens of %s rise through a session, across kills",
  async (provider) => {
    const input = { type: "object", properties: { city: { type: "string" } }, required: ["city"] };
    const weather = pluginText(`tools: { weather: { description: "Gives the weather in a city",
    input: ${JSON.stringify(input)}, effect: "read", run: ({ city }) => "It rains in " + city } }`);
    // A hosted provider caches nothing under about 1,000 tokens.
    const system = `This is a test of ${provider}. ${"Answer in one sentence. ".repeat(live.url ? 300 : 5)}`;
    const app = project(
      {
        model: model.config({ provider, apiKeyEnv: "LIVE_KEY" }),
        system,
        plugins: { weather: "weather.ts" },
        limits: { rounds: 4 },
      },
      { "weather.ts": weather },
    );
    const logos = await app.start();
    const before = model.exchanges.length;
    const ask = (city) => logos.session("s").prompt(`What is the weather in ${city}?`);

    await ask("Oslo");
    await app.kill("model");
    await ask("Rome");
    await app.killAll();
    await (await app.start()).session("s").prompt("What is the weather in Cairo?");

    const counts = model.exchanges.slice(before).map(cachedTokensIn);
    const usages = app.entries("s", "model.reply").map(({ usage }) => usage);
    const inputs = usages.map(({ inputTokens }) => inputTokens);
    console.log("caching:", JSON.stringify({ provider, cached: counts, inputs }));
    expect(app.entries("s", "tool.result")).not.toEqual([]);
    for (const [i, count] of counts.slice(1).entries()) {
      // A hosted provider counts in blocks, so a short round may add nothing.
      expect(count).toBeGreaterThanOrEqual(counts[i] + (live.url ? 0 : 1));
    }
    expect(counts.at(-1)).toBeGreaterThan(inputs.at(-1) / 2);
    expect(usages.map(({ cachedInputTokens = 0 }) => cachedInputTokens)).toEqual(counts);
    await app.expectVerified();
  },
);
