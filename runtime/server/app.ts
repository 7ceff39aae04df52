// Serves the routes. Every request takes the same steps here, in this order: its Host and Origin, its
// sender, the sender's limits, and its query and body. Only then does its route see it.

import { Hono } from "hono";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { checkRequestKey } from "../../protocol/names.ts";
import type { Logos } from "../api/types.ts";
import type { HandlerConfig } from "../config/server.ts";
import type { Webhooks } from "../config/unattended/webhooks.ts";
import {
  Authenticator,
  type AuthSettings,
  assertMay,
  type Principal,
  queryTokenOf,
} from "../http/auth/authenticator.ts";
import { parseJsonBody, readBody } from "../http/body.ts";
import { allowCrossOrigin, assertAllowedOrigin, isPreflight } from "../http/origin.ts";
import { problemResponse, Refusal } from "../http/problem.ts";
import { type Allowance, Allowances } from "./limits.ts";
import { mcpRoutes } from "./mcp/routes.ts";
import { OpenRequest } from "./open-request.ts";
import { completionRoutes } from "./openai/routes.ts";
import { Metrics } from "./operations/metrics.ts";
import { operationRoutes } from "./operations/routes.ts";
import { checked, noContent, type RequestContext, type Route } from "./route.ts";
import { eventRoutes } from "./sessions/event-routes.ts";
import { sessionRoutes } from "./sessions/session-routes.ts";
import { settlementRoutes } from "./sessions/settlement-routes.ts";
import { turnRoutes } from "./sessions/turn-routes.ts";
import { undoRoutes } from "./sessions/undo-routes.ts";
import type { RequestLog } from "./types.ts";
import { chatRoutes } from "./use-chat/routes.ts";
import { webhookRoute } from "./webhooks/route.ts";

export interface AppOptions extends HandlerConfig, AuthSettings {
  webhooks?: Webhooks;
  basePath?: string;
  /** The routes that only `logos serve` has. */
  moreRoutes?: Route[];
  log?(line: RequestLog): void;
}

const nobody: Principal = { owner: undefined, may: () => false };

export class App {
  readonly routes: Route[];
  readonly authenticator: Authenticator;
  readonly router = new Hono();
  readonly #logos: Logos;
  readonly #options: AppOptions;
  readonly #allowances: Allowances;
  readonly #metrics: Metrics;
  readonly #open = new Set<OpenRequest>();
  readonly #ended = new ChangeSignal();
  #isDraining = false;

  constructor(logos: Logos, options: AppOptions) {
    const { basePath = "" } = options;
    this.#logos = logos;
    this.#options = options;
    this.authenticator = new Authenticator(options);
    this.#allowances = new Allowances(logos, options.limits);
    this.#metrics = new Metrics(
      logos,
      () => [...this.#open].filter(({ streaming }) => streaming).length,
    );
    const operations = operationRoutes({
      metrics: this.#metrics,
      isDraining: () => this.#isDraining,
      routes: () => this.routes,
    });
    this.routes = [
      ...sessionRoutes,
      ...turnRoutes,
      ...eventRoutes,
      ...settlementRoutes,
      ...undoRoutes,
      ...chatRoutes,
      ...completionRoutes,
      webhookRoute(options.webhooks),
      ...mcpRoutes,
      ...operations,
      ...(options.moreRoutes ?? []),
    ];
    for (const [path, routes] of routesByPath(this.routes)) {
      const pattern = basePath + path.replace(/\{(\w+)\}/g, ":$1");
      this.router.all(pattern, ({ req }) => {
        const route = routes.find(
          ({ method }) => method === req.method || (req.method === "HEAD" && isProbe(routes)),
        );
        return this.serve(req.raw, route ?? missingRoute(routes), req.param());
      });
    }
    this.router.notFound(({ req }) => this.serve(req.raw, missingRoute([])));
  }

  readonly fetch = async (request: Request): Promise<Response> => this.router.fetch(request);

  /** Answers one request with this route. It never rejects. */
  async serve(
    request: Request,
    route: Route,
    params: Record<string, string> = {},
  ): Promise<Response> {
    const open: OpenRequest = new OpenRequest(request, route.name, (line) =>
      this.#finish(open, line),
    );
    this.#open.add(open);
    const response = await this.#respond(open, route, params).catch((error) => {
      open.noteError(error);
      return problemResponse(error, open.isOperator, route.errorFormat);
    });
    if (!route.isPage) allowCrossOrigin(request, response, this.#options.origins);
    if (!open.streaming) open.end(response.status);
    else if (this.#isDraining && open.streaming === "endless") open.stop(stopping());
    return response;
  }

  /**
   * Refuses new requests, and resolves once those under way have ended, or after `timeoutMs`. Streams
   * that are left get an error event, and their clients resume on another server.
   */
  async drain(timeoutMs: number): Promise<void> {
    this.#isDraining = true;
    for (const open of this.#open) if (open.streaming === "endless") open.stop(stopping());
    await this.#ended
      .until(() => this.#open.size === 0, AbortSignal.timeout(timeoutMs))
      .catch(() => {});
    for (const open of this.#open) open.stop(stopping());
  }

  async #respond(
    open: OpenRequest,
    route: Route,
    params: Record<string, string>,
  ): Promise<Response> {
    const { request } = open;
    const { hosts, origins } = this.#options;
    // A load balancer's probe names the server by its IP address, and a webhook may come through any tunnel.
    if (!isProbe([route]) && route.access !== "signed")
      assertAllowedOrigin(request, { hosts, origins: route.isPage ? [] : origins });
    if (isPreflight(request)) return noContent();
    const { access } = route;
    if (this.#isDraining && access !== "public") throw stopping();
    const needsToken = access !== "public" && access !== "signed";
    const token = route.isPage ? queryTokenOf(request) : undefined;
    const principal = !needsToken ? nobody : await this.authenticator.identify(request, token);
    open.principal = principal;
    const allowance = this.#allowances.of(principal);
    allowance.countRequest();
    if (access && needsToken) assertMay(principal, access, "use this route");
    const key = route.headers?.includes("Idempotency-Key")
      ? request.headers.get("idempotency-key")
      : null;
    const context: RequestContext = {
      logos: this.#logos,
      config: this.#options,
      principal,
      allowance,
      request,
      params,
      query:
        route.query &&
        checked(route.query, Object.fromEntries(new URL(request.url).searchParams), "query"),
      body: route.body && checked(route.body, await this.#readJson(request, allowance), "body"),
      key: key === null ? undefined : checkRequestKey(key),
      traceparent: request.headers.get("traceparent") ?? undefined,
      basePath: this.#options.basePath ?? "",
      noteSession(id) {
        open.session = id;
      },
      noteError: (error) => open.noteError(error),
      holdSocket: (closed) => open.holdSocket(allowance, closed),
      holdOpen: () => open.holdOpen(allowance).signal,
      stream: (options) => open.stream(allowance, options),
    };
    return route.handle(context);
  }

  async #readJson(request: Request, allowance: Allowance): Promise<unknown> {
    const release = allowance.open("bodies");
    return parseJsonBody(await readBody(request, this.#options.limits.bodyBytes).finally(release));
  }

  #finish(open: OpenRequest, line: RequestLog): void {
    this.#open.delete(open);
    this.#metrics.count(line);
    try {
      (this.#options.log ?? logToStderr)(line);
    } catch {
      // A log that fails must not change the answer to a request that has taken effect.
    }
    this.#ended.fire();
  }
}

function logToStderr(line: RequestLog): void {
  // JSON leaves the C1 controls as they are, and a terminal would obey them.
  const text = JSON.stringify(line).replace(
    /[\u007f-\u009f]/g,
    (char) => `\\u00${char.charCodeAt(0).toString(16)}`,
  );
  process.stderr.write(`${text}\n`);
}

function routesByPath(routes: Route[]): Map<string, Route[]> {
  const paths = new Set(routes.map(({ path }) => path));
  return new Map([...paths].map((path) => [path, routes.filter((route) => route.path === path)]));
}

function isProbe(routes: Route[]): boolean {
  return routes.every(({ path }) => path === "/healthz" || path === "/readyz");
}

/** Returns a route that refuses every request. `others` are the routes that have the request's path. */
function missingRoute(others: Route[]): Route {
  const allow = others.map(({ method }) => method).join(", ");
  const refusal = allow
    ? new Refusal("bad_usage", `This route takes ${allow}.`, { status: 405, headers: { allow } })
    : new Refusal("not_found", "There is no such route. /openapi.json lists them.");
  return {
    method: "GET",
    path: "",
    name: "none",
    summary: "",
    access: "public",
    responses: {},
    handle: () => Promise.reject(refusal),
  };
}

function stopping(): Refusal {
  return new Refusal("stopping", "This server is stopping. Send the request again.", {
    headers: { connection: "close" },
  });
}
