// A route is declared once, as data. `app.ts` serves it, and `openapi.ts` describes it from the same schemas.
import type { z } from "zod";
import type { Logos } from "../api/types.ts";
import type { HandlerConfig, Permission } from "../config/server.ts";
import type { Webhooks } from "../config/unattended/webhooks.ts";
import type { Principal } from "../http/auth/authenticator.ts";
import type { EventStreamOptions } from "../http/event-stream.ts";
import { type Problem, Refusal } from "../http/problem.ts";
import type { Allowance } from "./limits.ts";

export type HeaderName = "Idempotency-Key" | "Prefer" | "Last-Event-ID" | "X-Logos-Session";

/** A response with no `schema` and no `type` has no body. */
export type ResponseSpec = { description: string; schema?: z.ZodType; type?: string };

export interface StreamOptions extends Pick<EventStreamOptions, "events" | "headers"> {
  /** Returns the protocol's own error event. */
  onProblem(problem: Problem): string;
  /** The stream has no end of its own, so a drain does not wait for it. */
  isEndless?: boolean;
}

/** One request, whose sender, query and body have been checked. */
export interface RequestContext<Body = unknown, Query = unknown> {
  logos: Logos;
  config: HandlerConfig & { webhooks?: Webhooks };
  principal: Principal;
  allowance: Allowance;
  request: Request;
  params: Record<string, string>;
  query: Query;
  body: Body;
  /** The request's `Idempotency-Key`. */
  key: string | undefined;
  traceparent: string | undefined;
  /** The path that the routes are mounted at, for links. */
  basePath: string;
  /** Names the request's session in its log line. */
  noteSession(id: string): void;
  /** Adds to the log line an error that the protocol reports inside a response of 200. */
  noteError(error: unknown): void;
  /**
   * Counts the request as one of its owner's streams, and returns a signal that aborts once the caller
   * has left. A route calls this before it records anything, so that a refusal changes nothing.
   */
  holdOpen(): AbortSignal;
  stream(options: StreamOptions): Response;
  /** Keeps the request open until its WebSocket has closed. The signal aborts when it must be closed. */
  holdSocket(closed: Promise<unknown>): AbortSignal;
}

export interface Route<Body = unknown, Query = unknown> {
  method: "GET" | "POST" | "DELETE";
  /** A parameter is written as `{id}`. */
  path: string;
  /** The operation's id in the OpenAPI document, and its label in the log and the metrics. */
  name: string;
  summary: string;
  /** Who may call it. By default, any caller with a valid token may. A `signed` route checks its own sender. */
  access?: "public" | "signed" | Permission;
  headers?: HeaderName[];
  query?: z.ZodType<Query>;
  body?: z.ZodType<Body>;
  /** The route reads the body itself, in a protocol that has a specification of its own. */
  isOpaque?: boolean;
  /** A browser opens it, so the token may come as `?token=`. No other origin may call it. */
  isPage?: boolean;
  responses: Record<number, ResponseSpec>;
  /** Returns what the protocol's own clients look for in an error, beside the problem's members. */
  errorFormat?(problem: Problem): object;
  handle(context: RequestContext<Body, Query>): Promise<Response>;
}

/** Lets TypeScript infer the types of a route's body and query from its schemas. */
export function route<Body, Query>(definition: Route<Body, Query>): Route {
  return definition as Route;
}

export function json(value: unknown, status = 200, headers?: Record<string, string>): Response {
  return new Response(JSON.stringify(value), {
    status,
    headers: { "content-type": "application/json", "cache-control": "no-store", ...headers },
  });
}

export function noContent(): Response {
  return new Response(null, { status: 204 });
}

const maxProblemsShown = 5;

/** Checks a part of a request against its schema. `what` names that part in the error. */
export function checked<Value>(schema: z.ZodType<Value>, value: unknown, what: string): Value {
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  const problems = parsed.error.issues
    .slice(0, maxProblemsShown)
    .map(({ path, message }) =>
      `${path.length > 0 ? `"${path.join(".")}": ` : ""}${message}`.slice(0, 300),
    );
  throw new Refusal("bad_usage", `The ${what} is not valid. ${problems.join(". ")}.`);
}
