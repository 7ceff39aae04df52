// The exports of `logos-harness/server`.

import type { IncomingMessage, ServerResponse } from "node:http";
import { getRequestListener } from "@hono/node-server";
import { z } from "zod";
import { LogosError } from "../../protocol/errors.ts";
import type { Logos } from "../api/types.ts";
import { checkRoleNames, defaultDrainMs, handlerKeysIn } from "../config/server.ts";
import { webhooks, withSecrets } from "../config/unattended/webhooks.ts";
import { validateConfig } from "../config/validate.ts";
import { App } from "./app.ts";
import type { Handler, HandlerOptions } from "./types.ts";

export type { Authenticate, User } from "../http/auth/types.ts";
export type { Handler, HandlerOptions, RequestLog } from "./types.ts";

const optionsSchema = z
  .strictObject({
    ...handlerKeysIn({ folder: "", expand: (text) => text }),
    webhooks: webhooks.default({}),
    basePath: z
      .string()
      .regex(/^(\/[\w.~-]+)*$/, 'expected a path such as "/api", with no slash at its end')
      .optional(),
  })
  .check(checkRoleNames);

/**
 * Returns the routes of `logos serve`, to mount in your own server. It does not read the config's `server`.
 *
 * @example
 * const handler = createHandler(await start("logos.json"), { authenticate: (request) => userOf(request) });
 * app.mount("/agent", handler.fetch);
 */
export function createHandler(logos: Logos, options: HandlerOptions): Handler {
  if (typeof logos?.openSession !== "function")
    throw new LogosError(
      "bad_usage",
      "createHandler() takes what `await start()` or `await connect()` gives.",
    );
  const { authenticate, log, ...rest } = options ?? {};
  const config = validateConfig(optionsSchema, rest, () => "createHandler()");
  if (typeof authenticate !== "function" && !config.auth?.keys && !config.auth?.jwt)
    throw new LogosError(
      "bad_config",
      'createHandler() needs "authenticate" or "auth", to tell its callers apart.',
    );
  const app = new App(logos, {
    ...config,
    webhooks: withSecrets(config.webhooks, process.env),
    authenticate,
    log,
  });
  // The globals belong to the user's own server, so they are left as they are.
  const listen = getRequestListener(app.fetch, { overrideGlobalObjects: false });
  return {
    fetch: app.fetch,
    listener: (request, response) => listen(withRawBody(request), response as ServerResponse),
    drain: ({ timeoutMs = defaultDrainMs } = {}) => app.drain(timeoutMs),
  };
}

/** `express.json()` may have read the body already. Hono's adapter then takes it from `rawBody`. */
function withRawBody(given: object): IncomingMessage {
  const request = given as IncomingMessage & { body?: unknown; rawBody?: Buffer };
  const { body, readableEnded } = request;
  if (readableEnded && body !== undefined)
    request.rawBody ??= Buffer.isBuffer(body)
      ? body
      : Buffer.from(typeof body === "string" ? body : JSON.stringify(body));
  return request;
}
