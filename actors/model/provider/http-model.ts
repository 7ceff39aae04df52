// Makes a `Model` of a config's entry for a provider on HTTP, or for a model in a user's module.
import type { LanguageModelV3, SharedV3ProviderOptions } from "@ai-sdk/provider";
import { LogosError } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { secretsIn } from "../../../protocol/text/secrets.ts";
import { createFetch, hasProxy } from "../../http/fetch.ts";
import { allKnown, presetsFor } from "../dialects.ts";
import type { Model } from "../model.ts";
import { forSdk } from "../reply/chat-chunks.ts";
import { finishBody, outputLimitOf } from "../request/body.ts";
import { asEventStream, currentExchange, watching } from "./exchange.ts";
import type { Endpoint } from "./failures.ts";
import { SdkModel, type SdkProvider, type SdkSettings } from "./sdk-model.ts";

type Fetch = typeof globalThis.fetch;

interface Common extends SdkSettings {
  apiKeyEnv?: string;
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
  env?: Record<string, string>;
}

/** A model behind an HTTP API. */
export async function httpModel(settings: HttpSettings, env: NodeJS.ProcessEnv): Promise<Model> {
  const { provider, model, baseUrl } = settings;
  const { host, hostname } = new URL(baseUrl);
  const endpoint = endpointOf({ host, model, secrets: secretsIn({ baseUrl }) }, settings, env);
  const sdkProvider: SdkProvider = {
    sdk: await connect(settings, endpoint.apiKey, createFetch(env)),
    origin: `${provider} ${hostname} ${model}`,
    presets: provider === "openai-compatible" ? presetsFor(hostname, model) : [],
    // OpenAI's strict mode refuses any schema that has an optional field.
    providerOptions: { server: { strictJsonSchema: false } },
    endpoint,
  };
  return new SdkModel(sdkProvider, settings);
}

/** Call this before a user's module is loaded, because the module's SDK uses the global `fetch`. */
export function replaceGlobalFetch(env: NodeJS.ProcessEnv): void {
  globalThis.fetch = watching(createFetch(env));
}

/** Any model of the AI SDK, as the default export of a user's file. */
export function moduleModel(
  exported: unknown,
  settings: ModuleSettings,
  env: NodeJS.ProcessEnv,
): Model {
  const { path, options } = settings;
  const { specificationVersion, doStream } = (exported ?? {}) as Record<string, unknown>;
  if (typeof doStream !== "function" || !/^v[23]$/.test(String(specificationVersion))) {
    const wanted = 'a language model of AI SDK 5 or 6, such as openai("gpt-5")';
    throw new LogosError("bad_config", `The default export of ${path} must be ${wanted}.`);
  }
  const sdk = exported as LanguageModelV3;
  const { provider, modelId: model } = sdk;
  const providerOptions = options as SharedV3ProviderOptions | undefined;
  const own = Object.keys(settings.env ?? {}).map((name) => [name, env[name] ?? ""]);
  const secrets = secretsIn(Object.fromEntries(own));
  const endpoint = endpointOf({ host: provider, model, secrets }, settings, env);
  return new SdkModel({ sdk, origin: `${provider} ${model}`, providerOptions, endpoint }, settings);
}

function endpointOf(
  own: Pick<Endpoint, "host" | "model" | "secrets">,
  { apiKeyEnv, fallback }: Common,
  env: NodeJS.ProcessEnv,
): Endpoint {
  const apiKey = keyIn(env, apiKeyEnv);
  return { ...own, apiKeyEnv, apiKey, hasFallback: !!fallback, hasProxy: hasProxy(env) };
}

function keyIn(env: NodeJS.ProcessEnv, name: string | undefined): string | undefined {
  const apiKey = name && env[name]?.trim();
  if (name && !apiKey)
    throw new LogosError("bad_config", `The variable ${name} is not set. Put the API key in it.`);
  // `fetch` would refuse such a header with an error that quotes the key.
  if (apiKey && !/^[\x21-\x7e]+$/.test(apiKey))
    throw new LogosError("bad_config", `The API key in ${name} has a space or an odd character.`);
  return apiKey;
}

async function connect(
  settings: HttpSettings,
  apiKey: string | undefined,
  send: Fetch,
): Promise<LanguageModelV3> {
  const { provider, model } = settings;
  // The SDK appends a path to the address, which must come before a query such as Azure's version.
  const { origin, hostname, pathname, search } = new URL(settings.baseUrl);
  const baseURL = origin + pathname;
  const post: Fetch = async (url, init) => asEventStream(await send(`${url}${search}`, init));
  if (provider === "anthropic") {
    const { createAnthropic } = await import("@ai-sdk/anthropic");
    // This SDK has no hook for the body, so the body is parsed and encoded again.
    const postFinished: Fetch = async (url, init) =>
      post(url, { ...init, body: JSON.stringify(finished(JSON.parse(String(init?.body)))) });
    return createAnthropic({ baseURL, apiKey: apiKey ?? "", fetch: watching(postFinished) })(model);
  }
  const { createOpenAICompatible } = await import("@ai-sdk/openai-compatible");
  const keyHeader = allKnown("keyHeader").find((each) => each.for.test(hostname))?.name;
  return createOpenAICompatible({
    name: "server",
    baseURL,
    apiKey,
    headers: keyHeader && apiKey ? { [keyHeader]: apiKey } : undefined,
    fetch: watching(post, forSdk),
    transformRequestBody: finished,
    includeUsage: true,
    supportsStructuredOutputs: true,
  })(model);
}

function finished(built: JsonObject): JsonObject {
  const exchange = currentExchange.getStore();
  if (!exchange) return built;
  const body = finishBody(built, exchange.bodyChanges);
  exchange.outputLimit = outputLimitOf(body);
  return body;
}
