// Makes a `Model` of a config's entry for a provider on HTTP. Each API has a package of the AI SDK,
// which is imported only if a model uses that API.
import type { LanguageModelV3 } from "@ai-sdk/provider";
import type { JsonObject } from "../../../protocol/json.ts";
import { secretsIn } from "../../../protocol/text/secrets.ts";
import { createFetch } from "../../http/fetch.ts";
import { allKnown, presetsFor } from "../dialects.ts";
import type { Model } from "../model.ts";
import { forSdk } from "../reply/chat-chunks.ts";
import type { HttpApi } from "../request/api-forms.ts";
import { finishBody, outputLimitOf } from "../request/body.ts";
import { type EndpointSettings, endpointOf } from "./endpoint.ts";
import { asEventStream, currentExchange, watching } from "./exchange.ts";
import { SdkModel, type SdkSettings } from "./sdk-model.ts";

type Fetch = typeof globalThis.fetch;

interface HttpSettings extends SdkSettings, EndpointSettings {
  provider: HttpApi;
  model: string;
  baseUrl: string;
}

const addressAdvices: Record<HttpApi, string> = {
  "openai-compatible": 'Check the "baseUrl", which usually ends in /v1.',
  anthropic: 'Check the "baseUrl", which usually ends in /v1.',
  openai:
    'Check the "baseUrl", which usually ends in /v1. A server without the Responses API needs "openai-compatible".',
  google: 'Check the "baseUrl", which usually ends in /v1beta.',
};

export async function httpModel(settings: HttpSettings, env: NodeJS.ProcessEnv): Promise<Model> {
  const { provider, model, baseUrl } = settings;
  const { host, hostname } = new URL(baseUrl);
  const [addressAdvice, secrets] = [addressAdvices[provider], secretsIn({ baseUrl })];
  const endpoint = endpointOf({ host, model, addressAdvice, secrets }, settings, env);
  const sdk = await connect(settings, endpoint.apiKey, createFetch(env));
  const origin = `${provider} ${hostname} ${model}`;
  return new SdkModel({ sdk, origin, presets: presetsFor(origin), endpoint }, settings);
}

async function connect(
  { provider, model, baseUrl }: HttpSettings,
  apiKey: string | undefined,
  send: Fetch,
): Promise<LanguageModelV3> {
  // The SDK appends a path to the address, which must come before a query such as Azure's version.
  const { origin, hostname, pathname, search } = new URL(baseUrl);
  const withQuery = (url: string): string =>
    url + (url.includes("?") ? search.replace("?", "&") : search);
  const post: Fetch = async (url, init) => asEventStream(await send(withQuery(`${url}`), init));
  // Only one of the packages has a hook for the body. For the others it is parsed and encoded again.
  const postFinished: Fetch = async (url, init) =>
    post(url, { ...init, body: JSON.stringify(finished(JSON.parse(String(init?.body)))) });
  // With no key at all, a package would read a variable of its own choice.
  const common = {
    baseURL: origin + pathname,
    apiKey: apiKey ?? "",
    fetch: watching(postFinished),
  };
  const keyHeader = allKnown("keyHeader").find((each) => each.for.test(hostname))?.name;
  const headers = keyHeader && apiKey ? { [keyHeader]: apiKey } : undefined;
  switch (provider) {
    case "anthropic":
      return (await import("@ai-sdk/anthropic")).createAnthropic(common)(model);
    case "google":
      return (await import("@ai-sdk/google")).createGoogleGenerativeAI(common)(model);
    case "openai":
      return (await import("@ai-sdk/openai")).createOpenAI({ ...common, headers }).responses(model);
    case "openai-compatible":
      return (await import("@ai-sdk/openai-compatible")).createOpenAICompatible({
        ...common,
        name: "server",
        headers,
        fetch: watching(post, forSdk),
        transformRequestBody: finished,
        includeUsage: true,
        supportsStructuredOutputs: true,
      })(model);
  }
}

function finished(built: JsonObject): JsonObject {
  const exchange = currentExchange.getStore();
  if (!exchange) return built;
  const body = finishBody(built, exchange.bodyChanges);
  exchange.outputLimit = outputLimitOf(body);
  return body;
}
