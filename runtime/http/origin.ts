// Keeps other sites' pages from using a server through a visitor's browser. Checking Host prevents DNS
// rebinding, and checking Origin prevents a cross-site request.
import { Refusal } from "./problem.ts";

export const loopbackHosts = ["127.0.0.1", "localhost", "[::1]"];

export interface OriginPolicy {
  /** The host names to answer to, on any port, since a tunnel may change it. The default is any. */
  hosts?: string[];
  /** The origins, besides the server's own, whose pages may call it. */
  origins?: string[];
}

export function isLoopback(address: string): boolean {
  return /^(127(\.\d{1,3}){3}|localhost|::1|\[::1\])$/.test(address);
}

export function assertAllowedOrigin(request: Request, { hosts, origins = [] }: OriginPolicy): void {
  const host = (request.headers.get("host") ?? new URL(request.url).host).toLowerCase();
  const name = host.replace(/:\d+$/, "");
  if (hosts && !hosts.some((each) => each.toLowerCase() === name))
    throw new Refusal("forbidden", 'This server does not answer to that Host. See "server.hosts".');
  const origin = request.headers.get("origin");
  // The scheme is not compared, because a proxy in front may have ended TLS.
  if (origin === null || origins.includes(origin) || origin.replace(/^https?:\/\//, "") === host)
    return;
  throw new Refusal(
    "forbidden",
    'Pages of that Origin may not call this server. See "server.origins".',
  );
}

/** Adds the CORS headers to a response, if its request came from a page of one of `origins`. */
export function allowCrossOrigin(request: Request, response: Response, origins: string[]): void {
  if (origins.length === 0) return;
  const { headers } = response;
  const origin = request.headers.get("origin");
  headers.append("vary", "Origin");
  if (origin === null || !origins.includes(origin)) return;
  headers.set("access-control-allow-origin", origin);
  headers.set("access-control-allow-credentials", "true");
  headers.set(
    "access-control-expose-headers",
    "retry-after, location, x-logos-session, x-should-retry, mcp-session-id",
  );
  if (!isPreflight(request)) return;
  headers.set("access-control-allow-methods", "GET, POST, DELETE");
  headers.set(
    "access-control-allow-headers",
    request.headers.get("access-control-request-headers") ?? "",
  );
  headers.set("access-control-max-age", "600");
}

export function isPreflight({ method, headers }: Request): boolean {
  return method === "OPTIONS" && headers.has("access-control-request-method");
}
