import { inspect } from "node:util";
import { APICallError } from "@ai-sdk/provider";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import { Retryable } from "./model.ts";

export interface Endpoint {
  /** Host and port only: the rest of a URL may hold a secret. */
  host: string;
  model: string;
  apiKeyEnv: string | undefined;
  apiKey: string | undefined;
  hasFallback: boolean;
}

const maxQuotedChars = 500;

/** No status says it. These are the words of OpenAI, Anthropic, Google, Bedrock, xAI and others. */
const overflow =
  /context[ _](length|window|size|limit)|(prompt|input) is too long|maximum prompt length|(input|prompt) token count.*exceeds|exceeded model token limit|reduce the length of the messages/i;

/**
 * Codes of a 429 to an account that has run out of money. OpenAI's `insufficient_quota` is not
 * among them, because Alibaba gives it to a limit that passes in a minute.
 */
const unpaid = /credit_balance_exhausted|(spend|usage)_limit_(exceeded|reached)/;

/** What an error inside a stream would have had for its status. */
const statusOfType: Record<string, number> = {
  invalid_request_error: 400,
  authentication_error: 401,
  billing_error: 402,
  permission_error: 403,
  not_found_error: 404,
  request_too_large: 413,
  rate_limit_error: 429,
  insufficient_quota: 429,
};

/** The SDK throws these before it has sent anything. */
const unsendable =
  /^AI_(InvalidArgument|InvalidPrompt|LoadAPIKey|LoadSetting|UnsupportedFunctionality)Error$/;

/** Decides whether a failed attempt is worth another, and says what went wrong. */
export function classify(error: unknown, endpoint: Endpoint): Retryable | LogosError {
  if (error instanceof Retryable || error instanceof LogosError) return error;
  const { host } = endpoint;
  const [said, words, status] = [quote(error, endpoint), wordsOf(error), statusOf(error)];
  const call = APICallError.isInstance(error) ? error : undefined;

  // A shorter conversation may get under the account's limit, but a fallback has none to get under.
  const overLimit = status === 429 && overWholeMinute(words);
  if (status === 429 ? overLimit && !endpoint.hasFallback : status === 413 || overflow.test(words))
    return new LogosError("context_full", `${host} finds the conversation too long: ${said}`);
  if (error instanceof Error && unsendable.test(error.name))
    return new LogosError("model_failed", `The request to ${host} cannot be made: ${said}`);
  if (status === undefined) {
    return call && call.statusCode === undefined
      ? new Retryable(`Cannot reach the model at ${host}: ${said}`)
      : new Retryable(`The model's stream from ${host} failed: ${said}`);
  }
  const afterMs = retryAfterMs(call?.responseHeaders);
  const lasting = overLimit || (afterMs === undefined && unpaid.test(words));
  if (status === 429 ? !lasting : status >= 500 || status === 408 || status === 409)
    return new Retryable(`${host} answered ${status}: ${said}`, afterMs);
  const advice = adviceFor(status, said, endpoint);
  return new LogosError(
    "model_failed",
    `${host} refused the request (${status}): ${said} ${advice}`.trim(),
  );
}

/** All that the provider said, with its codes. It may hold the key, so it is only for matching. */
export function wordsOf(error: unknown): string {
  const body = APICallError.isInstance(error) ? error.responseBody : "";
  const fields = error instanceof Error ? "" : inspect(error, { depth: 4 });
  return `${messageOf(error)} ${body} ${fields}`;
}

/** Undefined if the connection or the stream failed, and no error says more. */
function statusOf(error: unknown): number | undefined {
  if (APICallError.isInstance(error)) {
    const { statusCode = 0, responseBody = "", responseHeaders } = error;
    // Anthropic's SDK makes a 500 of any error that opens a stream.
    const inStream =
      statusCode === 500 && /event-stream/.test(responseHeaders?.["content-type"] ?? "");
    const [, type = ""] = (inStream && /^\{"type":"(\w+)"/.exec(responseBody)) || [];
    return statusOf({ type }) ?? statusOf({ code: statusCode });
  }
  if (!isObject(error)) return undefined;
  const code = Number(error.code);
  if (code >= 400 && code < 600) return code;
  return Object.hasOwn(statusOfType, `${error.type}`) ? statusOfType[`${error.type}`] : undefined;
}

/** A limit on tokens a minute passes by itself, unless this one request is over all of it. */
function overWholeMinute(words: string): boolean {
  const [, limit, requested] = /Limit (\d+), Requested (\d+)/.exec(words) ?? [];
  return /request too large/i.test(words) && Number(requested) > Number(limit);
}

function adviceFor(status: number, said: string, { model, apiKeyEnv }: Endpoint): string {
  if (status === 401 || status === 403)
    return apiKeyEnv
      ? `Check the API key in ${apiKeyEnv}.`
      : 'It wants an API key: set "apiKeyEnv".';
  if (/'max_tokens'.*'max_completion_tokens'/.test(said))
    return 'Put "max_completion_tokens" in "options", in place of "maxOutputTokens".';
  if (/'tools'.*too long/.test(said))
    return 'Offer it fewer, with the "tools" of an MCP server or of a model step.';
  if (/response_format|json_schema/.test(said))
    return 'If it takes no schema for its reply, set "schemas": false.';
  if (
    status === 404 ||
    /\bmodel\b.*\b(not|unknown|invalid)\b|\b(unknown|invalid) model/i.test(said)
  )
    return `Check the model name "${model}" and the "baseUrl", which usually ends in /v1.`;
  return "";
}

function quote(error: unknown, { apiKey }: Endpoint): string {
  const body = APICallError.isInstance(error) && !error.data ? error.responseBody?.trim() : "";
  // The SDK wraps a broken stream in words that say nothing.
  const wrapped = error instanceof Error && /^Failed to process/.test(error.message) && error.cause;
  const text = body || messageOf(wrapped || error);
  // Servers echo a key that they reject, and this text goes into the transcript.
  const safe = (apiKey ? text.replaceAll(apiKey, "[API key]") : text).replace(/\s+/g, " ");
  const short = safe.slice(0, maxQuotedChars).trim();
  return /[.!?]$/.test(short) ? short : `${short}.`;
}

/** Retry-After holds seconds or a date. OpenAI also sends milliseconds, in a header of its own. */
function retryAfterMs(headers: Record<string, string> = {}): number | undefined {
  const after = headers["retry-after"] ?? "";
  const candidates = [
    Number.parseFloat(headers["retry-after-ms"] ?? ""),
    /^\d+(\.\d+)?$/.test(after) ? Number(after) * 1000 : Date.parse(after) - Date.now(),
  ];
  const ms = candidates.find(Number.isFinite);
  return ms === undefined ? undefined : Math.max(0, Math.ceil(ms));
}
