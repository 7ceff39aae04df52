// Starts the one system on which the provider suite runs. Its config has every provider in several
// variants, each provider has an imitation of its own, and a prompt chooses among them.
import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect } from "vitest";
import { fixture, Project, root } from "../project.ts";
import { openWorld } from "../world.ts";
import { Imitation, wireFormats } from "./imitation.ts";

/** `module` is Anthropic's package for AI SDK 7. No two neighbours share a wire format. */
export const providers = ["openai-compatible", "anthropic", "openai", "module", "google"];

export const fallbackOf = (provider) =>
  providers[(providers.indexOf(provider) + 1) % providers.length];

export const prices = { input: 3, output: 15, cachedInput: 0.3, cacheWrite: 3.75 };
export const maxOutputTokens = 2000;
export const wrongKey = "sk-wrong-77c1d2";

/** The system text is longer than the least that any provider caches. */
const system = Array.from({ length: 450 }, (_, i) => `Room ${i} has a bed, a desk and a window.`);

/** The options that make each provider show its reasoning. */
const reasoningOptions = {
  anthropic: { thinking: { type: "adaptive" } },
  openai: { reasoning: { summary: "auto" } },
  module: { anthropic: { thinking: { type: "adaptive" } } },
  google: { generationConfig: { thinkingConfig: { includeThoughts: true } } },
};

/** With these, or with no options, a provider sends only the signature of its reasoning. */
const omitted = { thinking: { type: "adaptive", display: "omitted" } };
const unshownOptions = { anthropic: omitted, module: { anthropic: omitted } };

function variantsOf(provider: string, { baseUrl, format }: Imitation, deadUrl: string) {
  return {
    usual: {},
    unshown: { options: unshownOptions[provider] },
    warm: { temperature: 0.2 },
    older: { model: format.models.at(-1), options: undefined },
    uncached: { promptCaching: false },
    fallible: { maxRetries: 0, fallback: `${fallbackOf(provider)}-usual` },
    "wrong-key": { apiKeyEnv: "TEST_WRONG_KEY" },
    "wrong-path": { baseUrl: `${baseUrl}/chat` },
    "wrong-port": { baseUrl: deadUrl, maxRetries: 0 },
    "wrong-model": { model: `${format.models[0]}-typo` },
  };
}

function moduleText({ baseUrl, model, apiKeyEnv }) {
  const sdk = join(root, "node_modules/ai-sdk-7-anthropic/dist/index.js");
  return `import { createAnthropic } from ${JSON.stringify(sdk)};
    export default createAnthropic({ baseURL: "${baseUrl}", apiKey: process.env.${apiKeyEnv} })("${model}");`;
}

function modelsOn(imitations: Record<string, Imitation>, deadUrl: string) {
  const [models, files] = [{}, {}];
  for (const [provider, imitation] of Object.entries(imitations)) {
    const usual = {
      provider,
      baseUrl: imitation.baseUrl,
      model: imitation.format.models[0],
      apiKeyEnv: "TEST_MODEL_KEY",
      options: reasoningOptions[provider],
      images: true,
      maxOutputTokens,
      prices,
    };
    for (const [variant, own] of Object.entries(variantsOf(provider, imitation, deadUrl))) {
      const [name, config] = [`${provider}-${variant}`, { ...usual, ...own }];
      models[name] = config;
      if (provider !== "module") continue;
      files[`${name}.mjs`] = moduleText(config);
      models[name] = { ...config, path: `${name}.mjs`, baseUrl: undefined, model: undefined };
    }
  }
  return { models, files };
}

export async function startProviderSystem() {
  const imitations: Record<string, Imitation> = {};
  for (const provider of providers)
    imitations[provider] = await Imitation.start(wireFormats[provider] ?? wireFormats.anthropic);
  // This server drops each connection. It keeps its port, which another test could otherwise be given.
  const dead = createServer((socket) => socket.resetAndDestroy());
  await once(dead.listen(0, "127.0.0.1"), "listening");
  const deadUrl = `http://127.0.0.1:${dead.address().port}/v1`;
  const world = await openWorld();
  const { models, files } = modelsOn(imitations, deadUrl);
  const config = {
    models,
    system: system.join("\n"),
    agent: fixture("choosing.ts"),
    plugins: {
      effects: world.plugin(),
      hotel: world.plugin("hotel.ts"),
    },
    // With one worker, one kill reaches every session.
    supervision: { workers: 1, maxRestarts: 100 },
  };
  const app = new Project(config, { ...files, ".env": `TEST_WRONG_KEY=${wrongKey}\n` });
  const close = async () => {
    for (const each of [world, dead, ...Object.values(imitations)]) each.close();
    await app.remove();
  };
  const logos = await app.start().catch(async (error) => {
    await close();
    throw error;
  });

  /** Begins a session with one provider, whose imitation forgets all earlier requests. */
  function begin(provider: string) {
    const imitation = imitations[provider];
    imitation.reset();
    const session = logos.session();
    const refusals = () => imitation.exchanges.flatMap(({ refusal }) => refusal ?? []);
    return {
      provider,
      imitation,
      session,
      exchanges: imitation.exchanges,
      refusals,
      entries: (type) => app.entries(session.id, type),
      /** Returns a call that has an effect on the world. */
      booking: (room: number) => ({ name: "book", args: { guest: session.id, room } }),
      /** The runs of this session's calls, as the world counted them. */
      runs: () => world.runs.filter(({ guest }) => guest === session.id),
      /** Runs a turn, and fails if the provider refused a request, even one that Logos then mended. */
      async prompt(text: string, { variant = "usual", onText = undefined } = {}) {
        try {
          return await session.prompt(`${provider}-${variant}: ${text}`, { onText });
        } finally {
          expect(refusals(), provider).toEqual([]);
        }
      },
    };
  }
  return { app, logos, world, begin, close };
}
