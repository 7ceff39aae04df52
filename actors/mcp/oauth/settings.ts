// Describes how to sign in to an MCP server. `runtime/specs/mcp-server.ts` fills this in from the
// config, for a bridge and for `logos login`.

/** A server's `signIn`, with the values of the variables that it names. */
export interface SignInSettings {
  grant?: "authorization_code" | "client_credentials" | "jwt_bearer";
  clientId?: string;
  clientSecret?: string;
  clientMetadataUrl?: string;
  issuer?: string;
  scopes?: string[];
  redirectUrl?: string;
  privateKey?: string;
  algorithm?: string;
  identityProvider?: {
    tokenEndpoint: string;
    clientId: string;
    clientSecret?: string;
    idToken: string;
  };
}

export interface SignInSpec extends SignInSettings {
  /** The server's name, as `logos login` takes it. */
  server: string;
  /** Where the sign-in is kept. The path depends on the server's address, so no other can read it. */
  file: string;
}

/** Whether a person signs in, with `logos login`. */
export function isInteractive({ grant = "authorization_code" }: SignInSettings): boolean {
  return grant === "authorization_code";
}

/** Whether a server's headers carry their own credentials, in which case OAuth is not used. */
export function hasAuthorization(headers: Record<string, string>): boolean {
  return Object.keys(headers).some((name) => name.toLowerCase() === "authorization");
}
