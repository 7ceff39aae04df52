// Fills in an MCP server's `signIn` for `mcp-server.ts`, and says where a home keeps its sign-ins.
import { join } from "node:path";
import type { SignInSpec } from "../../actors/mcp/oauth/settings.ts";
import type { SignInConfig } from "../config/mcp/sign-in.ts";
import { settingsDigest } from "./child.ts";
import { type Environment, expanderFor, type SystemSettings } from "./environment.ts";

export function signInFolderOf(home: string, server: string): string {
  return join(home, "sign-ins", server);
}

/**
 * `credentials` are the secrets that were filled in, by their variables' names. Throws a plain error
 * if a variable is missing.
 */
export function signInSpecOf(
  server: string,
  url: string,
  given: SignInConfig | undefined,
  system: SystemSettings,
): { signIn: SignInSpec; credentials: Environment } {
  const file = join(signInFolderOf(system.home, server), `${settingsDigest({ url })}.json`);
  const credentials: Environment = {};
  if (!given) return { signIn: { server, file }, credentials };
  const fill = expanderFor(system);
  const secretIn = (name: string): string => {
    const value = fill(`\${env:${name}}`);
    if (!value) throw new Error(`the variable ${name} is empty`);
    credentials[name] = value;
    return value;
  };
  const { clientId, issuer, clientSecretEnv, privateKeyEnv, identityProvider, ...plain } = given;
  const signIn: SignInSpec = {
    ...plain,
    server,
    file,
    clientId: clientId && fill(clientId),
    issuer: issuer && fill(issuer),
    clientSecret: clientSecretEnv && secretIn(clientSecretEnv),
    privateKey: privateKeyEnv && secretIn(privateKeyEnv),
    identityProvider: identityProvider && {
      tokenEndpoint: fill(identityProvider.tokenEndpoint),
      clientId: fill(identityProvider.clientId),
      clientSecret: identityProvider.clientSecretEnv && secretIn(identityProvider.clientSecretEnv),
      idToken: secretIn(identityProvider.idTokenEnv),
    },
  };
  // A server that quotes a refused request shows the secret as HTTP Basic authentication sends it.
  if (signIn.clientSecret)
    credentials.basic_auth = Buffer.from(`${signIn.clientId}:${signIn.clientSecret}`).toString(
      "base64",
    );
  return { signIn, credentials };
}
