// The errors, rules and cache that OpenAI's two APIs share.
import { apiKey } from "../model-server.ts";
import { prefixCache } from "./prompt-cache.ts";
import { type Answer, type Body, type Rule, schemasIn, unknownKeyIn } from "./wire-format.ts";

export function invalid(message: string, param?: string, code?: string, status = 400): Answer {
  const error = {
    message,
    type: "invalid_request_error",
    param: param ?? null,
    code: code ?? null,
  };
  return { status, body: { error } };
}

export const serverError = {
  message: "The server had an error while processing your request. Sorry about that!",
  type: "server_error",
  param: null,
  code: "server_error",
};

const rateLimitMessage = (seconds: number) =>
  "Rate limit reached in organization org-test on tokens per min (TPM): Limit 30000, " +
  `Used 27000, Requested 5000. Please try again in ${seconds}s.`;

interface Api {
  path: string;
  parameters: string;
  /** Returns the request's functions, each as `{ name, parameters, strict }`. */
  functionsIn(body: Body): Body[];
  /** Returns the format of the reply, as `{ name, schema, strict }`. */
  replyFormatIn(body: Body): Body;
}

function strictSchemaFault(schema: Body): string | undefined {
  for (const { type, properties = {}, required = [], ...rest } of schemasIn(schema)) {
    if (type !== "object") continue;
    if (rest.additionalProperties !== false)
      return "'additionalProperties' is required to be supplied and to be false.";
    const missing = Object.keys(properties).find((key) => !required.includes(key));
    if (missing)
      return `'required' is required to be supplied and to be an array including every key in properties. Missing '${missing}'.`;
  }
}

export function commonRules(api: Api): Record<string, Rule> {
  return {
    // https://github.com/harry0703/MoneyPrinterTurbo/issues/57
    address({ url }) {
      if (url !== api.path) return invalid(`Invalid URL (POST ${url})`, undefined, undefined, 404);
    },
    // https://github.com/continuedev/continue/issues/12834
    key({ headers }) {
      if (headers.authorization === `Bearer ${apiKey}`) return;
      const message = `Incorrect API key provided: ${String(headers.authorization).slice(7)}.`;
      return invalid(message, undefined, "invalid_api_key", 401);
    },
    // The parameters are those of the request types in https://github.com/openai/openai-python.
    "unknown parameter"({ body }) {
      const key = unknownKeyIn(body, api.parameters);
      if (key) return invalid(`Unknown parameter: '${key}'.`, key, "unknown_parameter");
    },
    // https://github.com/theopenco/llmgateway/pull/3110
    "long cache key"({ body: { prompt_cache_key: key = "" } }) {
      if (key.length <= 64) return;
      const message = `Invalid 'prompt_cache_key': string too long. Expected a string with maximum length 64, but got a string with length ${key.length} instead.`;
      return invalid(message, "prompt_cache_key", "string_above_max_length");
    },
    // https://github.com/vishalmysore/Tools4AI/issues/16
    "too many tools"({ body: { tools = [] } }) {
      if (tools.length <= 128) return;
      const message = `Invalid 'tools': array too long. Expected an array with maximum length 128, but got an array with length ${tools.length} instead.`;
      return invalid(message, "tools", "array_above_max_length");
    },
    // https://unpkg.com/openai@4.63.0/src/resources/shared.ts
    "tool name"({ body }) {
      const i = api.functionsIn(body).findIndex((each) => !/^[\w-]{1,64}$/.test(each?.name ?? ""));
      if (i < 0) return;
      const message = `Invalid 'tools[${i}].name': string does not match pattern. Expected a string that matches the pattern '^[a-zA-Z0-9_-]+$'.`;
      return invalid(message, `tools[${i}].name`, "invalid_value");
    },
    "tool schema"({ body }) {
      const bad = api.functionsIn(body).find(({ parameters }) => parameters?.type !== "object");
      if (!bad) return;
      const message = `Invalid schema for function '${bad.name}': schema must be a JSON Schema of 'type: "object"'.`;
      return invalid(message, "tools", "invalid_function_parameters");
    },
    // https://developers.openai.com/api/docs/guides/function-calling#strict-mode
    "strict schema"({ body }) {
      for (const each of [...api.functionsIn(body), api.replyFormatIn(body)]) {
        const fault = each?.strict && strictSchemaFault(each.parameters ?? each.schema);
        if (!fault) continue;
        const kind = each.parameters ? "function" : "response_format";
        return invalid(`Invalid schema for ${kind} '${each.name}': In context=(), ${fault}`);
      }
    },
  };
}

export const common = {
  basePath: "/v1",
  // https://developers.openai.com/api/docs/guides/prompt-caching
  createCache: () => prefixCache({ minTokens: 1024, step: 128 }),
  // The wait is stated only in the message, where a client is most likely to miss it.
  rateLimit(seconds: number): Answer {
    const message = rateLimitMessage(seconds);
    const error = { message, type: "tokens", param: null, code: "rate_limit_exceeded" };
    return { status: 429, body: { error } };
  },
  overloaded: { status: 503, body: { error: serverError } },
};
