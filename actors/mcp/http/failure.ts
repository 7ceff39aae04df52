// Decides what the failure of a request to an HTTP server shows, and puts it in words. `HttpLink`
// acts on the assessment.
import { ProtocolError, SdkHttpError, SseError } from "@modelcontextprotocol/client";
import { messageOf, systemCode } from "../../../protocol/errors.ts";
import { isObject } from "../../../protocol/json.ts";
import { maskSecrets, type Secret } from "../../../protocol/text/secrets.ts";
import { rootCauseOf, wasNeverSent } from "../../http/fetch.ts";

/**
 * A request that was not sent, or was refused unread, for want of a token. The message has no
 * secret in it, and no full stop.
 */
export class SignInError extends Error {}

interface FailureAssessment {
  /** False only if it is certain that no tool was given the request. */
  mayHaveRun: boolean;
  /** The session seems to be gone, so the next request needs a new one. */
  isSessionLost: boolean;
  /** The same request would meet the same refusal. */
  isFinal: boolean;
}

/**
 * The statuses that refuse a request for its credentials or its form, before its body is acted on.
 * Any other can come after the tool has run: a proxy gives 408 or 499 when it stops waiting, a
 * firewall 403 and a gateway 413 for the response, and a server may pass on a 404 or 429.
 */
const refusedUnread = [401, 405, 411, 414, 415, 431];
const timedOut = [408, 499];

const methodNotFound = -32601;
const invalidParams = -32602;
const maxReasonChars = 500;

export function assessFailure(error: unknown): FailureAssessment {
  if (error instanceof SignInError)
    return { mayHaveRun: false, isSessionLost: false, isFinal: true };
  if (!(error instanceof SdkHttpError))
    return { mayHaveRun: !wasNeverSent(error), isSessionLost: false, isFinal: false };
  const { status } = error;
  const isSessionLost = status < 400 || meansLostSession(error);
  const isFinal = status < 500 && !isSessionLost && !timedOut.includes(status);
  return { mayHaveRun: !refusedUnread.includes(status), isSessionLost, isFinal };
}

/** The specification says 404 for a session that is gone, and many servers say 400. */
function meansLostSession(error: SdkHttpError): boolean {
  const { code } = rpcErrorIn(error) ?? {};
  if (code === methodNotFound || code === invalidParams) return false;
  return (
    error.status === 404 || (error.status === 400 && /session|initiali[sz]/i.test(error.message))
  );
}

/** The server's own answer to the request, if it sent one with a status that is not 200. */
export function answerIn(error: unknown): ProtocolError | undefined {
  if (!(error instanceof SdkHttpError) || meansLostSession(error)) return undefined;
  const answer = [400, 404, 422].includes(error.status) ? rpcErrorIn(error) : undefined;
  return answer?.hasId ? new ProtocolError(answer.code, answer.message) : undefined;
}

/**
 * Describes a failure. Only the host is named, because the rest of the address may hold a secret.
 */
export function explainFailure(error: unknown, host: string, secrets?: Secret[]): string {
  if (error instanceof SignInError) return error.message;
  const status = statusOf(error);
  if (status >= 300) {
    const serverText =
      error instanceof SdkHttpError ? (rpcErrorIn(error)?.message ?? bodyOf(error)) : "";
    // Mask the text before cutting it, or the start of a secret could be left.
    const reason = maskSecrets(serverText, secrets)
      .replace(/\s+/g, " ")
      .trim()
      .slice(0, maxReasonChars);
    return `${host} answered ${status}${reason && ` (${reason})`}`;
  }
  const cause = error instanceof Error ? rootCauseOf(error) : error;
  // A system error is best known by its code. undici's codes say less than its messages.
  const code = systemCode(cause);
  return wasNeverSent(error)
    ? `Cannot reach ${host} (${code.startsWith("E") ? code : messageOf(cause)})`
    : `The connection to ${host} failed: ${messageOf(cause)}`;
}

/** Whether the server refused the request for its credentials. */
export function isUnauthorized(error: unknown): boolean {
  return [401, 403].includes(statusOf(error));
}

function statusOf(error: unknown): number {
  if (error instanceof SdkHttpError) return error.status;
  return error instanceof SseError ? (error.code ?? 0) : 0;
}

function bodyOf({ data }: SdkHttpError): string {
  return isObject(data) && typeof data.text === "string" ? data.text : "";
}

function rpcErrorIn(
  refusal: SdkHttpError,
): { code: number; message: string; hasId: boolean } | undefined {
  try {
    const { id, error } = JSON.parse(bodyOf(refusal));
    if (typeof error.code !== "number") return undefined;
    return { code: error.code, message: messageOf(error), hasId: id != null };
  } catch {
    return undefined;
  }
}
