import type { LanguageModelV3, SharedV3ProviderOptions } from "@ai-sdk/provider";
import { LogosError } from "../../protocol/errors.ts";
import type { JsonObject } from "../../protocol/json.ts";
import { untilAborted } from "../../protocol/stop.ts";
import type { ModelReply } from "../../store/session-entries.ts";
import { classify, type Endpoint } from "./failures.ts";
import { type Asked, type Model, Retryable } from "./model.ts";
import { ReplyReader } from "./reply-reader.ts";
import { toPrompt } from "./request.ts";

interface Common {
  apiKeyEnv?: string;
  maxOutputTokens?: number;
  temperature?: number;
  options?: JsonObject;
  maxRetries: number;
  idleTimeoutMs: number;
  images: boolean;
  schemas: boolean;
}

export interface HttpSettings extends Common {
  provider: "openai-compatible" | "anthropic";
  model: string;
  baseUrl: string;
}

export interface ModuleSettings extends Common {
  provider: "module";
  path: string;
}

type Source = { sdk: LanguageModelV3; origin: string; providerOptions?: SharedV3ProviderOptions };

/** A model behind an HTTP API. */
export async function httpModel(settings: HttpSettings, env: NodeJS.ProcessEnv): Promise<Model> {
  const { provider, model, baseUrl, apiKeyEnv } = settings;
  const apiKey = keyIn(env, apiKeyEnv);
  const { host, hostname } = new URL(baseUrl);
  const source: Source = {
    sdk: await connect(settings, apiKey),
    origin: `${provider} ${hostname} ${model}`,
    // OpenAI's strict mode refuses any schema that has an optional field.
    providerOptions: { server: { strictJsonSchema: false } },
  };
  return liveModel(source, settings, { host, model, apiKeyEnv, apiKey });
}

/** Any model of the AI SDK, as the default export of a user's file. */
export function moduleModel(
  exported: unknown,
  settings: ModuleSettings,
  env: NodeJS.ProcessEnv,
): Model {
  const { path, apiKeyEnv, options } = settings;
  const { specificationVersion, doStream } = (exported ?? {}) as Record<string, unknown>;
  if (typeof doStream !== "function" || !/^v[23]$/.test(String(specificationVersion))) {
    const wanted = 'a language model of AI SDK 5 or 6, such as openai("gpt-5")';
    throw new LogosError("bad_config", `The default export of ${path} must be ${wanted}.`);
  }
  const sdk = exported as LanguageModelV3;
  const { provider, modelId: model } = sdk;
  const providerOptions = options as SharedV3ProviderOptions | undefined;
  const endpoint = { host: provider, model, apiKeyEnv, apiKey: keyIn(env, apiKeyEnv) };
  return liveModel({ sdk, origin: `${provider} ${model}`, providerOptions }, settings, endpoint);
}

function liveModel(
  source: Source,
  settings: HttpSettings | ModuleSettings,
  endpoint: Endpoint,
): Model {
  return {
    maxRetries: settings.maxRetries,
    reply: (asked) =>
      stream(source, settings, asked).catch((error) => {
        throw classify(error, endpoint);
      }),
  };
}

function keyIn(env: NodeJS.ProcessEnv, name: string | undefined): string | undefined {
  const apiKey = name && env[name]?.trim();
  if (name && !apiKey)
    throw new LogosError("bad_config", `The variable ${name} is not set. Put the API key in it.`);
  // Otherwise fetch would refuse the header, with an error that quotes it.
  if (apiKey && !/^[\x21-\x7e]+$/.test(apiKey))
    throw new LogosError("bad_config", `The API key in ${name} has a space or an odd character.`);
  return apiKey;
}

async function connect(
  settings: HttpSettings,
  apiKey: string | undefined,
): Promise<LanguageModelV3> {
  const { provider, model, baseUrl: baseURL } = settings;
  const fetch: typeof globalThis.fetch = (url, init) =>
    globalThis.fetch(url, { ...init, body: finishBody(String(init?.body), settings) });
  if (provider === "anthropic") {
    const { createAnthropic } = await import("@ai-sdk/anthropic");
    return createAnthropic({ baseURL, apiKey: apiKey ?? "", fetch })(model);
  }
  const { createOpenAICompatible } = await import("@ai-sdk/openai-compatible");
  const features = { includeUsage: true, supportsStructuredOutputs: true };
  return createOpenAICompatible({ name: "server", baseURL, apiKey, fetch, ...features })(model);
}

/** `options` go in as they are, so the provider judges them and the SDK drops none in silence. */
export function finishBody(text: string, { baseUrl, options }: HttpSettings): string {
  // OpenAI's reasoning models refuse the older name, which is the only one that others know.
  const renames = /^api\.openai\.com$|\.openai\.azure\.com$/.test(new URL(baseUrl).hostname);
  if (!options && !renames) return text;
  const { max_tokens, ...body } = JSON.parse(text);
  const limit = renames ? { max_completion_tokens: max_tokens } : { max_tokens };
  return JSON.stringify({ ...body, ...limit, ...options });
}

async function stream(
  { sdk, origin, providerOptions }: Source,
  settings: HttpSettings | ModuleSettings,
  asked: Asked,
): Promise<ModelReply> {
  const { provider, maxOutputTokens, temperature, idleTimeoutMs, images, schemas } = settings;
  const { context, signal, onText } = asked;
  const schema = schemas ? context.schema : undefined;
  const request = new AbortController();
  const stall = (): void =>
    request.abort(new Retryable(`The model sent nothing for ${idleTimeoutMs} ms.`));
  const idle = setTimeout(stall, idleTimeoutMs);
  signal.addEventListener("abort", () => request.abort());

  const read = async (): Promise<ModelReply> => {
    const response = await sdk.doStream({
      prompt: toPrompt(asked, { origin, images }),
      tools: context.tools.map(({ name, description, input }) => ({
        type: "function",
        name,
        description,
        inputSchema: input,
      })),
      responseFormat: schema && { type: "json", schema },
      maxOutputTokens,
      temperature,
      providerOptions,
      includeRawChunks: true,
      abortSignal: request.signal,
    });
    const type = response.response?.headers?.["content-type"] ?? "";
    if (/^(text\/html|application\/json)\b/.test(type)) {
      const advice = 'Check the "baseUrl", and that the server can stream.';
      throw new LogosError(
        "model_failed",
        `The model answered with ${type}, not a stream. ${advice}`,
      );
    }
    const reader = new ReplyReader(provider === "openai-compatible");
    for await (const part of response.stream) {
      idle.refresh();
      reader.add(part);
      if (part.type === "text-delta") onText(part.delta);
    }
    return reader.reply(origin);
  };
  try {
    return await untilAborted(read(), request.signal);
  } finally {
    clearTimeout(idle);
    request.abort();
  }
}
