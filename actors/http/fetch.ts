// The `fetch` with which Logos reaches models and MCP servers. Node's own ignores proxy variables,
// and gives up on a response that is silent for 300 s, whatever limit the caller has set.
import { Agent, type Dispatcher, EnvHttpProxyAgent, fetch, type RequestInit } from "undici";
import { LogosError, systemCode } from "../../protocol/errors.ts";

/** Each caller limits its own time, with the signal that it passes. */
const noTimeouts = { headersTimeout: 0, bodyTimeout: 0 };

const loopback = /^(localhost|127\.\d+\.\d+\.\d+|\[::1\])$/;
const noConnection =
  /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|E(HOST|NET)UNREACH|UND_ERR_(CONNECT_TIMEOUT|PRX_CONN|PRX_TLS))$/;

/** Throws `bad_config` if a proxy variable in `env` is not a usable address. */
export function createFetch(env: NodeJS.ProcessEnv): typeof globalThis.fetch {
  const direct = new Agent(noTimeouts);
  if (!hasProxy(env)) return (url, init) => send(url, init, direct);

  const proxies = {
    ...noTimeouts,
    httpProxy: proxyIn(env, "http_proxy", "all_proxy"),
    httpsProxy: proxyIn(env, "https_proxy", "all_proxy"),
    noProxy: noProxyIn(env),
  };
  // Many proxies allow a tunnel only to port 443, so plain HTTP is forwarded without one.
  const proxied = new EnvHttpProxyAgent({ ...proxies, proxyTunnel: false });
  const tunnelled = new EnvHttpProxyAgent(proxies);
  const unproxiedHosts = new Set<string>();

  return async (url, init) => {
    const { host, hostname } = new URL(url instanceof Request ? url.url : url);
    if (!loopback.test(hostname)) return send(url, init, proxied);
    if (unproxiedHosts.has(host)) return send(url, init, direct);
    // A proxy on another machine cannot reach this one's loopback, and few people say so in
    // NO_PROXY. A tunnel shows that before any of the request is sent, so it is safe to send again.
    try {
      return await send(url, init, tunnelled);
    } catch (error) {
      if (!wasNeverSent(error)) throw error;
      const response = await send(url, init, direct);
      unproxiedHosts.add(host);
      return response;
    }
  };
}

export function hasProxy(env: NodeJS.ProcessEnv): boolean {
  if (noProxyIn(env) === "*") return false;
  return proxyIn(env, "http_proxy", "https_proxy", "all_proxy") !== "";
}

/** Whether `fetch` failed before it had a connection, so that the server cannot have the request. */
export function wasNeverSent(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  const tunnelRefused = /^Proxy response \(\d+\) !== 200/.test(error.message);
  return tunnelRefused || noConnection.test(systemCode(error)) || wasNeverSent(error.cause);
}

/** Returns the innermost cause, up to five deep, because `fetch` wraps it in a vague error. */
export function rootCauseOf(error: Error): Error {
  let cause = error;
  for (let depth = 0; depth < 5 && cause.cause instanceof Error; depth += 1) cause = cause.cause;
  return cause;
}

async function send(
  url: string | URL | Request,
  init: globalThis.RequestInit | undefined,
  dispatcher: Dispatcher,
): Promise<Response> {
  // undici does not know Node's own `Request` or `FormData`, so Node turns them into bytes first.
  if (url instanceof Request || init?.body instanceof FormData) {
    const request = new Request(url instanceof Request ? url.clone() : url, init);
    const { method, headers, redirect, signal } = request;
    const body = request.body && (await request.arrayBuffer());
    return send(request.url, { method, headers, redirect, signal, body }, dispatcher);
  }
  // undici's types and Node's describe the same objects, but are declared twice.
  const response = fetch(url, { ...(init as RequestInit), dispatcher });
  return response as unknown as Promise<Response>;
}

function noProxyIn(env: NodeJS.ProcessEnv): string {
  return (env.no_proxy || env.NO_PROXY || "").trim();
}

/**
 * Returns the proxy in the first variable that is set, in lower or upper case, or "" if none is.
 */
function proxyIn(env: NodeJS.ProcessEnv, ...names: string[]): string {
  const name = names
    .flatMap((each) => [each, each.toUpperCase()])
    .find((each) => env[each]?.trim());
  if (name === undefined) return "";
  const given = env[name]?.trim() ?? "";
  // As in curl, an address with no scheme is that of an HTTP proxy.
  const address = given.includes("://") ? given.replace(/^socks5h:/, "socks5:") : `http://${given}`;
  if (URL.canParse(address) && /^(https?|socks5?):/.test(address)) return address;
  // The value is not quoted, because it may hold a password.
  throw new LogosError("bad_config", `${name} must be an address like http://proxy.example:3128.`);
}
