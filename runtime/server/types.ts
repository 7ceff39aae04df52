import type { JsonObject } from "../../protocol/json.ts";
import type { Authenticate } from "../http/auth/types.ts";

/** The log line of one request. It is written when the response has ended. */
export interface RequestLog {
  time: string;
  method: string;
  path: string;
  /** The operation's id in the OpenAPI document. */
  route: string;
  status: number;
  ms: number;
  owner?: string;
  session?: string;
  /** The trace of the request's `traceparent`. */
  traceId?: string;
  code?: string;
  /** The error's own message, which may say more than the caller was told. */
  error?: string;
}

/** The keys of the config's `server` that a handler takes, and some of its own. */
export interface HandlerOptions {
  /** Your own way to identify a caller. Give this, or `auth`, or both. */
  authenticate?: Authenticate;
  auth?: {
    /** An API key for each owner. */
    keys?: Record<
      string,
      string | { key: string; owner?: string; roles?: string[]; metadata?: JsonObject }
    >;
    /** Accepts tokens that are signed with `secret`, or with a key at `jwksUrl`. */
    jwt?: {
      secret?: string;
      jwksUrl?: string;
      issuer: string;
      audience: string;
      /** The default is "sub". */
      ownerClaim?: string;
      /** By default a token gives no role but `user`. */
      rolesClaim?: string;
      /** The default is none. */
      metadataClaims?: string[];
    };
  };
  /** Each role's permissions. These add to the built-in roles, or replace them. */
  roles?: Record<string, ("rewind" | "undo" | "approve" | "review" | "monitor" | "operate")[]>;
  /** The agents that callers may begin a session with. The default is all. */
  agents?: string[];
  /** The chart events that only an approver may send. The default is approve, deny and reject. */
  approvalEvents?: string[];
  /** The other origins whose pages may call the handler. The default is none. */
  origins?: string[];
  /** The host names that the handler answers to. The default is any. */
  hosts?: string[];
  /** The defaults are 16 MiB, and for each owner 600 requests a minute, 32 streams and 8 turns. */
  limits?: { bodyBytes?: number; requestsPerMinute?: number; streams?: number; turns?: number };
  /** The webhooks to take, as the config's `webhooks` has them. Their secrets are read from the environment. */
  webhooks?: Record<
    string,
    {
      secretEnv: string;
      signature?: "standard" | "github" | "stripe";
      prompt?: string;
      event?: string;
      session?: string;
      agent?: string;
      owner?: string;
      metadata?: JsonObject;
      tools?: string[];
      bodyBytes?: number;
    }
  >;
  /** The path before the routes' own, such as "/api", if your framework leaves it on. The default is none. */
  basePath?: string;
  /** Receives each request's log line. The default writes it to stderr as JSON. */
  log?(line: RequestLog): void;
}

/** The HTTP API of one system. */
export interface Handler {
  /** Answers a request, for Hono, Next.js and whatever else speaks `fetch`. */
  fetch(request: Request): Promise<Response>;
  /** Answers a request of Node's `http`, for Express and `createServer`. */
  listener(request: object, response: object): Promise<void>;
  /** Refuses new requests, and waits for those under way, by default for up to 25,000 milliseconds. */
  drain(options?: { timeoutMs?: number }): Promise<void>;
}
