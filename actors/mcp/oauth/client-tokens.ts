// The tokens of a grant that needs no person, as an `Authorizer` asks for them. The config's
// credentials can always get another token, so tokens are kept only in memory.
import {
  auth,
  ClientCredentialsProvider,
  CrossAppAccessProvider,
  computeScopeUnion,
  type FetchLike,
  type OAuthClientProvider,
  type OAuthTokens,
  PrivateKeyJwtProvider,
  requestJwtAuthorizationGrant,
} from "@modelcontextprotocol/client";
import type { ServerAddress } from "../link.ts";
import {
  assertSecure,
  assertUsable,
  oauthFetch,
  reasonOf,
  renewalTimeOf,
  silentLogger,
} from "./requests.ts";
import type { SignInSpec } from "./settings.ts";
import type { Challenge, Token, TokenSource } from "./token-source.ts";

export class ClientTokens implements TokenSource {
  readonly #address: ServerAddress;
  readonly #signIn: SignInSpec;
  readonly #fetch: FetchLike;
  #token: Token | undefined;
  #scope: string | undefined;
  #resourceMetadataUrl: URL | undefined;

  constructor(address: ServerAddress, signIn: SignInSpec, send: typeof fetch) {
    this.#address = address;
    this.#signIn = signIn;
    this.#fetch = oauthFetch(address, send);
    this.#scope = signIn.scopes?.join(" ");
  }

  current(): Token | undefined {
    return this.#token;
  }

  async renew(stale: Token | undefined, challenge: Challenge): Promise<Token | undefined> {
    if (this.#token?.value !== stale?.value) return this.#token;
    this.#scope ??= challenge.scope;
    return this.#request(challenge, this.#scope);
  }

  widen(challenge: Challenge): Promise<Token> {
    return this.#request(challenge, computeScopeUnion(this.#scope, challenge.scope));
  }

  async #request({ resourceMetadataUrl }: Challenge, scope: string | undefined): Promise<Token> {
    this.#resourceMetadataUrl = resourceMetadataUrl ?? this.#resourceMetadataUrl;
    const { url, secrets = [] } = this.#address;
    try {
      assertSecure(url, 'its "url"');
      const provider = providerOf(this.#signIn, this.#fetch);
      await auth(provider, {
        serverUrl: url,
        resourceMetadataUrl: this.#resourceMetadataUrl,
        scope,
        fetchFn: this.#fetch,
      });
      const tokens = (await provider.tokens()) as OAuthTokens;
      assertUsable(tokens);
      const value = tokens.access_token;
      // A scope is kept only once it is granted, or one refusal would fail every later renewal.
      this.#scope = scope ?? tokens.scope;
      this.#token = { value, renewAt: renewalTimeOf(tokens), secrets: { access_token: value } };
      return this.#token;
    } catch (error) {
      throw new Error(`Its "signIn" got no token (${reasonOf(error, secrets)})`);
    }
  }
}

/** The config's schema has made sure that each grant has the keys that it needs. */
function providerOf(signIn: SignInSpec, fetchFn: FetchLike): OAuthClientProvider {
  const { clientId = "", clientSecret = "", privateKey, algorithm = "RS256" } = signIn;
  const common = { clientId, expectedIssuer: signIn.issuer, logger: silentLogger };
  const { identityProvider } = signIn;
  if (privateKey) return new PrivateKeyJwtProvider({ ...common, privateKey, algorithm });
  if (!identityProvider) return new ClientCredentialsProvider({ ...common, clientSecret });
  return new CrossAppAccessProvider({
    ...common,
    clientSecret,
    async assertion({ authorizationServerUrl: audience, resourceUrl: resource, scope }) {
      const request = { ...identityProvider, audience, resource, scope, fetchFn };
      return (await requestJwtAuthorizationGrant(request)).jwtAuthGrant;
    },
  });
}
