// What every request to an authorization server shares: the `fetch` that the SDK's OAuth functions
// are given, and the words for their failures.
import { type FetchLike, OAuthError, type OAuthTokens } from "@modelcontextprotocol/client";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { maskSecrets, type Secret } from "../../../protocol/text/secrets.ts";
import { rootCauseOf } from "../../http/fetch.ts";
import type { ServerAddress } from "../link.ts";

/** This is generous, because giving up on a refresh can lose tokens that the server has issued. */
const requestMs = 60_000;
const maxResponseBytes = 1024 * 1024;
const maxReasonChars = 500;
const maxEarlyRenewalMs = 60_000;

/** The SDK would otherwise print its warnings, which quote the server and are not masked. */
export const silentLogger = { warn: (): void => {} };

/** Limits each request's time and size. The server's own `headers` go to its origin alone. */
export function oauthFetch(
  { url: serverUrl, headers }: ServerAddress,
  send: typeof fetch,
): FetchLike {
  return async (url, init = {}) => {
    const all = new Headers(new URL(url).origin === new URL(serverUrl).origin ? headers : {});
    for (const [name, value] of new Headers(init.headers)) all.set(name, value);
    const signal = AbortSignal.timeout(requestMs);
    const response = await send(url, { ...init, headers: all, redirect: "manual", signal });
    let bytes = 0;
    const limit = new TransformStream<Uint8Array, Uint8Array>({
      transform(chunk, output) {
        bytes += chunk.length;
        if (bytes > maxResponseBytes) throw new Error("its answer is over the limit of 1 MiB");
        output.enqueue(chunk);
      },
    });
    return new Response(response.body?.pipeThrough(limit), response);
  };
}

/** Throws unless a secret may be sent to this address. `what` begins the error's sentence. */
export function assertSecure(address: string | URL, what: string): void {
  const { protocol, hostname } = new URL(address);
  const isLoopback = /^(localhost|127\.\d+\.\d+\.\d+|\[::1\])$/.test(hostname);
  if (protocol === "https:" || (protocol === "http:" && isLoopback)) return;
  throw new LogosError("bad_config", `${what} must begin with https://, unless it is on loopback.`);
}

/** Throws if a token could not go in a header. `fetch` would quote it in its own error. */
export function assertUsable({ access_token }: OAuthTokens): void {
  if (!/^[\x21-\x7e]+$/.test(access_token))
    throw new Error("the access token has a character that no header can carry");
}

/** Returns when to replace new tokens: with a tenth of their life left, or a minute if less. */
export function renewalTimeOf({ expires_in }: OAuthTokens): number | undefined {
  if (!expires_in || expires_in < 0) return undefined;
  const lifeMs = expires_in * 1000;
  return Date.now() + lifeMs - Math.min(lifeMs / 10, maxEarlyRenewalMs);
}

/** Describes a failure on one line, with no full stop. */
export function reasonOf(error: unknown, secrets: Secret[]): string {
  // A server that quotes a refused request shows each secret as the form encoded it.
  const encoded = secrets.map(
    ([value, name]): Secret => [new URLSearchParams({ "": value }).toString().slice(1), name],
  );
  // Mask the text before cutting it, or the start of a secret could be left.
  return maskSecrets(describe(error), [...secrets, ...encoded])
    .replace(/\s+/g, " ")
    .trim()
    .slice(0, maxReasonChars)
    .replace(/\.$/, "");
}

function describe(error: unknown): string {
  if (!(error instanceof Error)) return messageOf(error);
  // A parser's error quotes the text around its position, which could be part of a new token.
  if (error instanceof SyntaxError) return "its answer is not valid JSON";
  if (!(error instanceof OAuthError)) return messageOf(rootCauseOf(error));
  const text = error.message.replace(/Invalid OAuth error response: .*?\. Raw body: /s, "");
  return text === error.code ? text : `${error.code}: ${text}`;
}
