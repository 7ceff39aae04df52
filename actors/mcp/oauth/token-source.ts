// What an `Authorizer` needs from `UserTokens` and `ClientTokens`.
import type { extractWWWAuthenticateParams } from "@modelcontextprotocol/client";

/** What a server's `WWW-Authenticate` header asks for. */
export type Challenge = ReturnType<typeof extractWWWAuthenticateParams>;

export interface Token {
  value: string;
  /** When to replace the token, in milliseconds since 1970. This is a little before it expires. */
  renewAt?: number;
  /** This differs for each `logos login`, and stays the same through refreshes. */
  signInId?: string;
  /** The token and all else of its sign-in that must be masked, by the name to show instead. */
  secrets: Record<string, string>;
}

export interface TokenSource {
  current(): Token | undefined;
  /** Returns a token in place of `stale`, or undefined if there is no sign-in. */
  renew(stale: Token | undefined, challenge: Challenge): Promise<Token | undefined>;
  /** Returns a token that also has the challenge's scope, or throws what the user must do. */
  widen(challenge: Challenge): Promise<Token | undefined>;
}

export function isDue({ renewAt = Infinity }: Token): boolean {
  return renewAt <= Date.now();
}
