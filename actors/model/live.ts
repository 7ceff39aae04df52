import type { LanguageModelV3 } from "@ai-sdk/provider";
import { LogosError } from "../../protocol/errors.ts";
import type { JsonObject } from "../../protocol/json.ts";
import { untilAborted } from "../../protocol/stop.ts";
import type { ModelReply } from "../../store/session-entries.ts";
import { classify, type Endpoint } from "./failures.ts";
import { type Model, type Question, Retryable } from "./model.ts";
import { ReplyReader } from "./reply-reader.ts";
import { toPrompt } from "./request.ts";

export interface LiveSettings {
  provider: "openai-compatible" | "anthropic";
  model: string;
  baseUrl: string;
  apiKeyEnv?: string;
  maxOutputTokens?: number;
  temperature?: number;
  options?: JsonObject;
  maxRetries: number;
  idleTimeoutMs: number;
}

/** A model behind an HTTP API. */
export async function liveModel(settings: LiveSettings, env: NodeJS.ProcessEnv): Promise<Model> {
  const { provider, model, baseUrl, apiKeyEnv, maxRetries } = settings;
  const apiKey = apiKeyEnv && env[apiKeyEnv]?.trim();
  if (apiKeyEnv && !apiKey) {
    throw new LogosError(
      "bad_config",
      `The variable ${apiKeyEnv} is not set. Put the API key in it.`,
    );
  }
  // Otherwise fetch would refuse the header, with an error that quotes it.
  if (apiKey && !/^[\x21-\x7e]+$/.test(apiKey)) {
    throw new LogosError(
      "bad_config",
      `The API key in ${apiKeyEnv} has a space or an odd character.`,
    );
  }
  const { host, hostname } = new URL(baseUrl);
  const endpoint: Endpoint = { host, model, apiKeyEnv, apiKey };
  const sdk = await connect(settings, apiKey);
  const origin = `${provider} ${hostname} ${model}`;
  return {
    maxRetries,
    reply: (question) =>
      stream(sdk, settings, origin, question).catch((error) => {
        throw classify(error, endpoint);
      }),
  };
}

async function connect(
  settings: LiveSettings,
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
  return createOpenAICompatible({ name: "server", baseURL, apiKey, fetch, includeUsage: true })(
    model,
  );
}

/** `options` go in as they are, so the provider judges them and the SDK drops none in silence. */
export function finishBody(text: string, { baseUrl, options }: LiveSettings): string {
  // OpenAI's reasoning models refuse the older name, which is the only one that others know.
  const renames = /^api\.openai\.com$|\.openai\.azure\.com$/.test(new URL(baseUrl).hostname);
  if (!options && !renames) return text;
  const { max_tokens, ...body } = JSON.parse(text);
  const limit = renames ? { max_completion_tokens: max_tokens } : { max_tokens };
  return JSON.stringify({ ...body, ...limit, ...options });
}

async function stream(
  sdk: LanguageModelV3,
  { provider, maxOutputTokens, temperature, idleTimeoutMs }: LiveSettings,
  origin: string,
  { projection, signal, onText }: Question,
): Promise<ModelReply> {
  const request = new AbortController();
  const stall = (): void =>
    request.abort(new Retryable(`The model sent nothing for ${idleTimeoutMs} ms.`));
  const idle = setTimeout(stall, idleTimeoutMs);
  signal.addEventListener("abort", () => request.abort());

  const read = async (): Promise<ModelReply> => {
    const response = await sdk.doStream({
      prompt: toPrompt(projection, origin),
      tools: projection.context?.tools.map(({ name, description, input }) => ({
        type: "function",
        name,
        description,
        inputSchema: input,
      })),
      maxOutputTokens,
      temperature,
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
