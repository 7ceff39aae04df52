// The tokens that `logos login` stored for a server, as an `Authorizer` asks for them. The file is
// read for every request, so a new sign-in needs no restart. Nothing here ever deletes a sign-in: a
// refresh that fails leaves it as it was, and the next request tries again.
import { setTimeout as sleep } from "node:timers/promises";
import {
  type AuthorizationServerMetadata,
  computeScopeUnion,
  type FetchLike,
  type OAuthClientInformationMixed,
  OAuthError,
  type OAuthTokens,
  refreshAuthorization,
} from "@modelcontextprotocol/client";
import { backoffMs } from "../../../protocol/async/backoff.ts";
import { type Secret, secretsIn } from "../../../protocol/text/secrets.ts";
import { changeSignIn, readSignIn } from "../../../store/home/sign-ins.ts";
import type { ServerAddress } from "../link.ts";
import { assertUsable, oauthFetch, reasonOf, renewalTimeOf } from "./requests.ts";
import type { SignInSpec } from "./settings.ts";
import { type Challenge, isDue, type Token, type TokenSource } from "./token-source.ts";

/** The contents of a sign-in's file. */
export interface StoredSignIn {
  id: string;
  /** A refresh token goes only to the server that issued it, so a refresh discovers nothing. */
  authorizationServerUrl: string;
  metadata?: AuthorizationServerMetadata;
  resource?: string;
  /** This has a secret only if the client was registered dynamically. */
  client: OAuthClientInformationMixed;
  tokens: OAuthTokens;
  renewAt?: number;
  /** The scopes that were asked for. */
  scope?: string;
  /** The scopes that the server has demanded in refusals, which the next login asks for too. */
  wantedScope?: string;
}

/** A server may accept a replaced refresh token for only a few seconds, so the waits are short. */
const maxRefreshTries = 3;
const firstRetryMs = 200;
const maxScopeChars = 4096;
/** The errors that refuse the refresh token or the client. Any other failure may pass. */
const refusals = /^(invalid_|unauthorized_client|unsupported_grant|access_denied|bad_refresh)/;

export class UserTokens implements TokenSource {
  readonly #signIn: SignInSpec;
  readonly #fetch: FetchLike;
  readonly #configSecrets: Secret[];
  readonly #command: string;

  constructor(address: ServerAddress, signIn: SignInSpec, send: typeof fetch) {
    this.#signIn = signIn;
    this.#fetch = oauthFetch(address, send);
    this.#configSecrets = address.secrets ?? [];
    this.#command = `\`logos login ${signIn.server}\``;
  }

  current(): Token | undefined {
    return tokenOf(readSignIn(this.#signIn.file));
  }

  async renew(stale: Token | undefined): Promise<Token | undefined> {
    if (!this.current()) return undefined;
    const renewed = await changeSignIn<StoredSignIn>(this.#signIn.file, (stored) => {
      // Another process may have refreshed, signed in or signed out while this one waited.
      const token = tokenOf(stored);
      const isStale = token && (token.value === stale?.value || isDue(token));
      return stored && isStale ? this.#refresh(stored) : stored;
    });
    return tokenOf(renewed);
  }

  /** A refresh cannot add a scope, so this only records it for the next login. */
  async widen({ scope }: Challenge): Promise<never> {
    await changeSignIn<StoredSignIn>(this.#signIn.file, (stored) => {
      const wantedScope = computeScopeUnion(stored?.wantedScope, scope) ?? "";
      const isNew = wantedScope !== (stored?.wantedScope ?? "");
      const fits = wantedScope.length <= maxScopeChars;
      return stored && isNew && fits ? { ...stored, wantedScope } : stored;
    });
    const lacking = scope ? `the scope "${reasonOf(scope, this.#configSecrets)}"` : "a scope";
    throw new Error(`The sign-in lacks ${lacking}, which ${this.#command} will ask for`);
  }

  async #refresh(stored: StoredSignIn): Promise<StoredSignIn> {
    const { authorizationServerUrl, metadata, resource, client } = stored;
    const expired = (why: string): Error =>
      new Error(`The sign-in has expired (${why}) and needs ${this.#command}`);
    const refreshToken = stored.tokens.refresh_token;
    if (!refreshToken) throw expired("the server gave no refresh token");
    const { clientId, clientSecret } = this.#signIn;
    const isOfConfig = client.client_id === clientId;
    const clientInformation = isOfConfig ? { ...client, client_secret: clientSecret } : client;
    const request = { metadata, clientInformation, refreshToken, resource, fetchFn: this.#fetch };
    for (let tries = 1; ; tries += 1) {
      try {
        const tokens = await refreshAuthorization(authorizationServerUrl, request);
        assertUsable(tokens);
        return { ...stored, tokens, renewAt: renewalTimeOf(tokens) };
      } catch (error) {
        const reason = reasonOf(error, [...this.#configSecrets, ...secretsIn(secretsOf(stored))]);
        if (error instanceof OAuthError && refusals.test(error.code)) throw expired(reason);
        if (tries === maxRefreshTries)
          throw new Error(
            `The sign-in could not be refreshed for now (${reason}). It is kept, and needs ${this.#command} only if this lasts`,
          );
        await sleep(backoffMs(tries, firstRetryMs, Infinity));
      }
    }
  }
}

/** A file that was edited by hand counts as no sign-in. */
function isWhole(stored: StoredSignIn | undefined): stored is StoredSignIn {
  return typeof stored?.tokens?.access_token === "string" && stored.client != null;
}

function tokenOf(stored: StoredSignIn | undefined): Token | undefined {
  if (!isWhole(stored)) return undefined;
  const { tokens, renewAt, id } = stored;
  return {
    value: tokens.access_token,
    // A token that cannot be refreshed is used until the server refuses it.
    renewAt: tokens.refresh_token ? renewAt : undefined,
    signInId: id,
    secrets: secretsOf(stored),
  };
}

function secretsOf({ tokens, client }: StoredSignIn): Record<string, string> {
  return {
    access_token: tokens.access_token,
    refresh_token: tokens.refresh_token ?? "",
    id_token: tokens.id_token ?? "",
    client_secret: client.client_secret ?? "",
  };
}
