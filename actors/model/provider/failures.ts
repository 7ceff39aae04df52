// Decides what a failed request to a provider means: wait and ask again, make the request smaller,
// or give up and tell the user what to change. The words that it looks for are in dialects.ts.

import { inspect } from "node:util";
import { APICallError } from "@ai-sdk/provider";
import { LogosError, messageOf, systemCode } from "../../../protocol/errors.ts";
import { isObject } from "../../../protocol/json.ts";
import { tryParseJson } from "../../../protocol/text/json-text.ts";
import { maskSecrets } from "../../../protocol/text/secrets.ts";
import { rootCauseOf } from "../../http/fetch.ts";
import { allKnown, firstAt } from "../dialects.ts";
import { Refusal, Retryable, ServerError, TooManyTools } from "../model.ts";
import type { Endpoint } from "./endpoint.ts";
import { waitAskedFor } from "./waits.ts";

const tooLongAdvice = 'Check "contextTokens", or send a shorter prompt.';
const unreachedAdvice = "Check its address, and that its server is running.";
/** llama.cpp's form of that API also reports a reply that was cut off as complete, so it is not mended. */
const looseResponses = `does not keep to OpenAI's Responses API. Use "provider": "openai-compatible".`;
const maxQuotedChars = 500;
/** An error's body may be large, and several patterns are matched against it. */
const maxMatchedChars = 8000;

/** The HTTP status that corresponds to each type of error inside a stream. */
const statusOfType: Record<string, number> = {
  invalid_request_error: 400,
  validation: 422,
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

export function classify(error: unknown, endpoint: Endpoint): Retryable | LogosError {
  const own = ownErrorIn(error);
  if (own) return own;
  const { host } = endpoint;
  const [quoted, words, status] = [quote(error, endpoint), errorTextOf(error), statusOf(error)];
  const call = APICallError.isInstance(error) ? error : undefined;
  const matches = (key: "overflow" | "unpaid" | "badOutput" | "flagged"): boolean =>
    allKnown(key).some((pattern) => pattern.test(words));
  const tooLong = (): LogosError =>
    new LogosError(
      "context_full",
      `${host} finds the conversation too long: ${quoted} ${tooLongAdvice}`,
    );
  const retryable = (afterMs = waitAskedFor(call?.responseHeaders, words)): Retryable =>
    new (status === 500 ? ServerError : Retryable)(
      `${host} answered ${status}: ${quoted}`,
      afterMs,
    );

  const [tooManyTools, maxTools = Infinity] = allKnown("tooManyTools").flatMap(
    (cap) => cap.exec(words) ?? [],
  );
  if (tooManyTools && status !== 429)
    return new TooManyTools(`${host} refused the request (${status}): ${quoted}`, Number(maxTools));
  if (status === 429) {
    const overLimit = overWholeMinute(words);
    // A shorter conversation may get under the account's limit, but a fallback has none to get under.
    if (overLimit && !endpoint.hasFallback) return tooLong();
    const afterMs = waitAskedFor(call?.responseHeaders, words);
    if (!overLimit && (afterMs !== undefined || !matches("unpaid"))) return retryable(afterMs);
  } else if (status === 413 || matches("overflow")) {
    return tooLong();
  }
  if (error instanceof Error && unsendable.test(error.name))
    return new LogosError("model_failed", `The request to ${host} cannot be made: ${quoted}`);
  if (status === undefined) {
    if (/^Type validation failed: Value: \{"type":"response\.created"/.test(quoted))
      return new LogosError("model_failed", `${host} ${looseResponses}`);
    const proxyNote = endpoint.hasProxy ? " A proxy is set, so check that too, or NO_PROXY." : "";
    if (call && call.statusCode === undefined)
      return new Retryable(
        `Cannot reach the model at ${host}: ${quoted} ${unreachedAdvice}${proxyNote}`,
      );
    // What is not an `Error` is the server's own, from inside its stream.
    const Kind = error instanceof Error ? Retryable : ServerError;
    return new Kind(`The model's stream from ${host} failed: ${quoted}`);
  }
  if (status >= 500 || status === 408 || status === 409 || matches("badOutput")) return retryable();

  const flagged = matches("flagged");
  const advice = flagged ? "" : adviceFor(status, quoted, endpoint);
  const message = `${host} refused the request (${status}): ${quoted} ${advice}`.trim();
  // A firewall answers 403 for text that looks like an attack, just as a provider does for a bad key.
  if (flagged || status === 403) return new Refusal(message, true);
  const isAboutSetUp = advice !== "" || [407, 429].includes(status);
  return isAboutSetUp ? new LogosError("model_failed", message) : new Refusal(message, false);
}

/**
 * Whether another form of the request could fare better. llama.cpp and Ollama answer 500 when a chat
 * template rejects the messages, so that status counts too. An error that blames the model's output
 * quotes that output, and may seem to name any cause.
 */
export function mayBeAboutForm(error: unknown): boolean {
  if (ownErrorIn(error) || allKnown("badOutput").some((words) => words.test(errorTextOf(error))))
    return false;
  return [400, 404, 415, 422, 500].includes(statusOf(error) ?? 0);
}

/** Returns all the text of an error. That may hold the API key, so use it only for matching. */
export function errorTextOf(error: unknown): string {
  const body = APICallError.isInstance(error) ? (error.responseBody ?? "") : "";
  const fields = error instanceof Error ? "" : inspect(error, { depth: 6, breakLength: Infinity });
  return [messageOf(error), body, fields].map((each) => each.slice(0, maxMatchedChars)).join(" ");
}

/** Finds an error of ours, such as the limit on a response's size, among the SDK's wrappers. */
function ownErrorIn(error: unknown, depth = 0): Retryable | LogosError | undefined {
  if (error instanceof Retryable || error instanceof LogosError) return error;
  return error instanceof Error && depth < 5 ? ownErrorIn(error.cause, depth + 1) : undefined;
}

/** Returns an error's HTTP status, or undefined if the connection or the stream simply failed. */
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
  const codes = [error.code, error.status, error.status_code, error.statusCode].map(Number);
  const type = `${error.type ?? error.error_type}`;
  return (
    codes.find((code) => code >= 400 && code < 600) ??
    (Object.hasOwn(statusOfType, type) ? statusOfType[type] : undefined)
  );
}

/** A limit on tokens a minute passes by itself, unless this one request is over all of it. */
function overWholeMinute(words: string): boolean {
  const [, limit, requested] = /Limit (\d+), Requested (\d+)/.exec(words) ?? [];
  return /request too large/i.test(words) && Number(requested) > Number(limit);
}

function adviceFor(status: number, quoted: string, endpoint: Endpoint): string {
  const { model, apiKeyEnv, addressAdvice } = endpoint;
  if (status === 401 || status === 403 || allKnown("badKey").some((words) => words.test(quoted)))
    return apiKeyEnv
      ? `Check the API key in ${apiKeyEnv}.`
      : 'It wants an API key: set "apiKeyEnv".';
  if (/'max_tokens'.*'max_completion_tokens'/.test(quoted))
    return 'Put "max_completion_tokens" in "options", in place of "max_tokens".';
  const noSuchModel =
    /\bmodel\b.{0,100}\b(not (found|exist)|unknown)\b|\b(unknown|invalid|no such|not a valid) model/i;
  // A server that has no such path may quote it, and Gemini's paths hold the model's name.
  const noSuchPath = /<html|\b(url|path|route|endpoint|page)\b|cannot post/i;
  const blamesModel =
    status === 404 && /\bmodel|deployment/i.test(quoted) && !noSuchPath.test(quoted);
  if (blamesModel || noSuchModel.test(quoted.replace(/\S*\/\S*/g, "")))
    return `Check the model name "${model}".`;
  return status === 404 || status === 405 ? addressAdvice : "";
}

function quote(error: unknown, { apiKey, secrets }: Endpoint): string {
  // Servers echo a key that they reject, and this text goes into the transcript.
  const text = reasonOf(error);
  const keyless = apiKey ? text.replaceAll(apiKey, "[API key]") : text;
  const safe = maskSecrets(keyless, secrets).replace(/\s+/g, " ");
  const short = safe.slice(0, maxQuotedChars).trim();
  return /[.!?]$/.test(short) ? short : `${short}.`;
}

function reasonOf(error: unknown): string {
  if (APICallError.isInstance(error) && error.responseBody?.trim())
    return reasonIn(error.responseBody);
  if (!(error instanceof Error)) return reasonIn(error);
  // The SDK and `fetch` each wrap a failed connection or stream, in words that say nothing.
  const wrapped = /^(Failed to process|Cannot connect to API|fetch failed)/.test(error.message);
  const cause = wrapped ? rootCauseOf(error) : error;
  return cause.message || systemCode(cause) || cause.name;
}

/**
 * Finds the message in an error's body. Gemini puts it in a list, the Responses API in a `response`,
 * and a gateway nests another.
 */
function reasonIn(body: unknown, depth = 0): string {
  const [parsed] = [typeof body === "string" ? (tryParseJson(body) ?? body) : body].flat();
  const holder = isObject(parsed) && isObject(parsed.response) ? parsed.response : parsed;
  const error = isObject(holder) && isObject(holder.error) ? holder.error : parsed;
  const nested = depth < 2 && firstAt("reasonAt", error);
  return nested ? `${messageOf(error)}: ${reasonIn(nested, depth + 1)}` : messageOf(error ?? body);
}
