import type { LanguageModelV3, SharedV3ProviderOptions } from "@ai-sdk/provider";
import { LogosError } from "../../protocol/errors.ts";
import type { JsonObject } from "../../protocol/json.ts";
import type { Model } from "./model.ts";
import { SdkModel, type SdkSettings, type Source } from "./sdk-model.ts";

interface Common extends SdkSettings {
  apiKeyEnv?: string;
  options?: JsonObject;
  fallback?: string;
}

interface HttpSettings extends Common {
  provider: "openai-compatible" | "anthropic";
  model: string;
  baseUrl: string;
}

interface ModuleSettings extends Common {
  provider: "module";
  path: string;
}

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
    endpoint: { host, model, apiKeyEnv, apiKey, hasFallback: !!settings.fallback },
  };
  return new SdkModel(source, settings);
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
  const endpoint = {
    host: provider,
    model,
    apiKeyEnv,
    apiKey: keyIn(env, apiKeyEnv),
    hasFallback: !!settings.fallback,
  };
  return new SdkModel({ sdk, origin: `${provider} ${model}`, providerOptions, endpoint }, settings);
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
  const renames = /(^|\.)(api\.openai|openai\.azure)\.com$/.test(new URL(baseUrl).hostname);
  if (!options && !renames) return text;
  const { max_tokens, ...body } = JSON.parse(text);
  const limit = renames ? { max_completion_tokens: max_tokens } : { max_tokens };
  return JSON.stringify({ ...body, ...limit, ...options });
}
