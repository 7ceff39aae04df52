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
}

const maxQuotedChars = 500;

/** No status or code says it. These are the words of OpenAI, Anthropic, Google, Bedrock and llama.cpp. */
const overflow =
  /context[ _](length|window|size|limit)|(prompt|input) is too long|maximum prompt length|input token count.*exceeds|reduce the length of the messages/i;

/** Decides whether a failed attempt is worth another, and says what went wrong. */
export function classify(error: unknown, endpoint: Endpoint): Retryable | LogosError {
  if (error instanceof Retryable || error instanceof LogosError) return error;
  const { host, model, apiKeyEnv } = endpoint;
  const said = quote(error, endpoint);
  const call = APICallError.isInstance(error) ? error : undefined;
  const status = call?.statusCode;

  // A limit on tokens a minute can read the same, and passes by itself.
  if (status !== 429 && (status === 413 || overflow.test(`${said} ${call?.responseBody}`))) {
    return new LogosError("context_full", `${host} finds the conversation too long: ${said}`);
  }
  if (status === undefined || status < 400) {
    // The connection failed, or the stream broke or reported an error after it had begun.
    if (call && status === undefined)
      return new Retryable(`Cannot reach the model at ${host}: ${said}`);
    if (!isPermanent(error))
      return new Retryable(`The model's stream from ${host} failed: ${said}`);
  } else if (status === 408 || status === 429 || status >= 500) {
    return new Retryable(
      `${host} answered ${status}: ${said}`,
      retryAfterMs(call?.responseHeaders),
    );
  }
  let advice = "";
  if (status === 401 || status === 403) {
    advice = apiKeyEnv
      ? ` Check the API key in ${apiKeyEnv}.`
      : ' It wants an API key: set "apiKeyEnv".';
  } else if (
    status === 404 ||
    /\bmodel\b.*\b(not|unknown|invalid)\b|\b(unknown|invalid) model/i.test(said)
  ) {
    advice = ` Check the model name "${model}" and the "baseUrl", which usually ends in /v1.`;
  } else if (/response_format|json_schema/.test(said)) {
    advice = ' If it takes no schema for its reply, set "schemas": false.';
  }
  return new LogosError(
    "model_failed",
    `${host} refused the request (${status ?? "in its stream"}): ${said}${advice}`,
  );
}

function isPermanent(error: unknown): boolean {
  const kind = isObject(error) ? String(error.type) : "";
  return /^(invalid_request|authentication|permission|not_found)_error$/.test(kind);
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
