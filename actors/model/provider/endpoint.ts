import { LogosError } from "../../../protocol/errors.ts";
import type { Secret } from "../../../protocol/text/secrets.ts";
import { hasProxy } from "../../http/fetch.ts";

/** Where a model is, and what an error from there may and may not quote. */
export interface Endpoint {
  /** The host and port, without the rest of the URL, which may hold a secret. */
  host: string;
  model: string;
  /** What to check if nothing answers at the model's address. */
  addressAdvice: string;
  apiKeyEnv: string | undefined;
  apiKey: string | undefined;
  /** Other values that must not be quoted, from a module's `env` or the query of a `baseUrl`. */
  secrets: Secret[];
  hasFallback: boolean;
  hasProxy: boolean;
}

export interface EndpointSettings {
  apiKeyEnv?: string;
  fallback?: string;
}

export function endpointOf(
  own: Pick<Endpoint, "host" | "model" | "addressAdvice" | "secrets">,
  { apiKeyEnv, fallback }: EndpointSettings,
  env: NodeJS.ProcessEnv,
): Endpoint {
  const apiKey = keyIn(env, apiKeyEnv);
  return { ...own, apiKeyEnv, apiKey, hasFallback: !!fallback, hasProxy: hasProxy(env) };
}

function keyIn(env: NodeJS.ProcessEnv, name: string | undefined): string | undefined {
  const apiKey = name && env[name]?.trim();
  if (name && !apiKey)
    throw new LogosError("bad_config", `The variable ${name} is not set. Put the API key in it.`);
  // `fetch` would refuse such a header with an error that quotes the key.
  if (apiKey && !/^[\x21-\x7e]+$/.test(apiKey))
    throw new LogosError("bad_config", `The API key in ${name} has a space or an odd character.`);
  return apiKey;
}
