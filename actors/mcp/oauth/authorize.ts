// Signs a person in to an MCP server, with the authorization code grant, for `logos login`. The SDK
// discovers the authorization server, registers the client and makes the PKCE challenge. Nothing is
// stored until the tokens have come, so a login that fails leaves the earlier sign-in as it was.
import { randomBytes, randomUUID } from "node:crypto";
import {
  auth,
  computeScopeUnion,
  exchangeAuthorization,
  extractWWWAuthenticateParams,
  type FetchLike,
  type OAuthClientInformationMixed,
  type OAuthClientProvider,
  type OAuthDiscoveryState,
  validateAuthorizationResponseIssuer,
} from "@modelcontextprotocol/client";
import { LogosError } from "../../../protocol/errors.ts";
import { type Secret, secretsIn } from "../../../protocol/text/secrets.ts";
import { changeSignIn, readSignIn } from "../../../store/home/sign-ins.ts";
import { createFetch } from "../../http/fetch.ts";
import { assertValidAddress } from "../http/address.ts";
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
import type { Challenge } from "./token-source.ts";
import type { StoredSignIn } from "./user-tokens.ts";

export interface AuthorizeDeps {
  /** The proxy variables. */
  env: NodeJS.ProcessEnv;
  redirectUrl: string;
  /** Sends the user to `page`, and resolves to the query with which they were redirected. */
  askUser(page: URL): Promise<URLSearchParams>;
}

/** What the SDK has found and made by the time that the user must be asked. */
interface Begun {
  page: URL;
  discovery: OAuthDiscoveryState;
  client: OAuthClientInformationMixed;
  codeVerifier: string;
}

export async function authorize(
  address: ServerAddress,
  signIn: SignInSpec,
  { env, redirectUrl, askUser }: AuthorizeDeps,
): Promise<void> {
  assertValidAddress(address);
  assertSecure(address.url, 'Its "url"');
  const fetchFn = oauthFetch(address, createFetch(env));
  const secrets: Secret[] = [...(address.secrets ?? [])];
  try {
    const { page, discovery, client, codeVerifier } = await begin(address, signIn, {
      redirectUrl,
      fetchFn,
    });
    const { authorizationServerUrl, authorizationServerMetadata: metadata } = discovery;
    // The address is given to the program that opens the browser, which would open a file too.
    assertSecure(page, "The address of its sign-in page");
    const answer = await askUser(page);
    const authorizationCode = codeIn(answer, page, discovery);
    secrets.push(
      ...secretsIn({ auth_code: authorizationCode, secret: client.client_secret ?? "" }),
    );
    const resource = page.searchParams.get("resource") ?? undefined;
    const tokens = await exchangeAuthorization(authorizationServerUrl, {
      metadata,
      clientInformation: client,
      authorizationCode,
      iss: answer.get("iss") ?? undefined,
      codeVerifier,
      redirectUri: redirectUrl,
      resource,
      fetchFn,
    });
    assertUsable(tokens);
    await changeSignIn<StoredSignIn>(signIn.file, (earlier) => ({
      id: randomUUID(),
      authorizationServerUrl,
      metadata,
      resource,
      // The config's secret stays in its variable.
      client: signIn.clientId ? { client_id: signIn.clientId } : client,
      tokens,
      renewAt: renewalTimeOf(tokens),
      scope: page.searchParams.get("scope") ?? undefined,
      wantedScope: earlier?.wantedScope,
    }));
  } catch (error) {
    const code = error instanceof LogosError ? error.code : "provider_failed";
    // The store's error says more than its cause does.
    const reason = reasonOf(error instanceof LogosError ? error.message : error, secrets);
    throw new LogosError(code, `Cannot sign in to "${signIn.server}": ${reason}.`);
  }
}

async function begin(
  { url }: ServerAddress,
  { file, clientId, clientSecret, clientMetadataUrl, issuer, scopes }: SignInSpec,
  { redirectUrl, fetchFn }: { redirectUrl: string; fetchFn: FetchLike },
): Promise<Begun> {
  const challenge = await challengeOf(url, fetchFn);
  const begun: Partial<Begun> = {
    client: clientId ? { client_id: clientId, client_secret: clientSecret } : undefined,
  };
  const keep = (found: Partial<Begun>): void => void Object.assign(begun, found);
  const provider: OAuthClientProvider = {
    sdkLogger: silentLogger,
    redirectUrl,
    clientMetadataUrl,
    clientMetadata: {
      client_name: "Logos",
      redirect_uris: [redirectUrl],
      grant_types: ["authorization_code", "refresh_token"],
      response_types: ["code"],
      token_endpoint_auth_method: "none",
    },
    state: () => randomBytes(32).toString("base64url"),
    saveDiscoveryState(discovery) {
      assertExpected(discovery, { issuer, isChallenged: challenge !== undefined });
      const { authorizationServerMetadata: metadata } = discovery;
      const takesDocument = clientMetadataUrl && metadata?.client_id_metadata_document_supported;
      if (metadata && !metadata.registration_endpoint && !clientId && !takesDocument)
        throw new Error('It registers no clients itself, so give its "signIn" a "clientId"');
      keep({ discovery });
    },
    clientInformation: () => begun.client,
    saveClientInformation: (client) => keep({ client }),
    saveCodeVerifier: (codeVerifier) => keep({ codeVerifier }),
    redirectToAuthorization: (page) => keep({ page }),
    codeVerifier: () => begun.codeVerifier ?? "",
    tokens: () => undefined,
    saveTokens: () => {},
  };
  const earlier = readSignIn<StoredSignIn>(file);
  const usual = scopes?.join(" ") ?? challenge?.scope;
  const scope = earlier?.wantedScope
    ? computeScopeUnion(usual, earlier.scope, earlier.wantedScope)
    : usual;
  const resourceMetadataUrl = challenge?.resourceMetadataUrl;
  // `assertExpected` checks the issuer instead, since the SDK would refuse a server of 2025-03-26.
  const options = { serverUrl: url, resourceMetadataUrl, scope, fetchFn };
  await auth(provider, { ...options, skipIssuerMetadataValidation: true });
  return begun as Begun;
}

function assertExpected(
  { authorizationServerUrl, authorizationServerMetadata, resourceMetadata }: OAuthDiscoveryState,
  { issuer, isChallenged }: { issuer?: string; isChallenged: boolean },
): void {
  if (!isChallenged && !resourceMetadata && !authorizationServerMetadata)
    throw new Error("It asks for no sign-in, and names no authorization server");
  const found = authorizationServerMetadata?.issuer ?? authorizationServerUrl;
  const isFound = (url: string): boolean => url.replace(/\/$/, "") === found.replace(/\/$/, "");
  // A server of 2025-03-26 names no issuer, and keeps the metadata at its root wherever its own is.
  const isOwn =
    !resourceMetadata &&
    URL.canParse(found) &&
    new URL(found).origin === new URL(authorizationServerUrl).origin;
  if (!isOwn && !isFound(authorizationServerUrl))
    throw new Error(`The metadata of ${authorizationServerUrl} claims another issuer, ${found}`);
  if (issuer && !isFound(issuer))
    throw new Error(`Its authorization server is ${found}, and not the "issuer" of its "signIn"`);
}

/**
 * Asks the server for its tools with no token, and returns what its refusal asks for. A server on
 * the older transport refuses only a GET. Returns undefined if neither is refused.
 */
async function challengeOf(url: string, fetchFn: FetchLike): Promise<Challenge | undefined> {
  const body = JSON.stringify({ jsonrpc: "2.0", id: 0, method: "tools/list" });
  const accept = "application/json, text/event-stream";
  const post = { method: "POST", headers: { accept, "content-type": "application/json" }, body };
  for (const init of [post, { headers: { accept } }]) {
    let response = await fetchFn(url, init);
    // One redirect within the origin is followed, such as that from /mcp to /mcp/.
    const moved = new URL(response.headers.get("location") ?? url, url);
    if (response.status >= 300 && response.status < 400 && moved.origin === new URL(url).origin) {
      await response.body?.cancel();
      response = await fetchFn(moved, init);
    }
    await response.body?.cancel();
    if (response.status === 401) return extractWWWAuthenticateParams(response);
  }
  return undefined;
}

/** An answer's error is believed only once its state and its issuer show where it came from. */
function codeIn(answer: URLSearchParams, page: URL, discovery: OAuthDiscoveryState): string {
  if (answer.get("state") !== page.searchParams.get("state"))
    throw new Error('The redirect has the wrong "state", so it belongs to another login');
  const { authorizationServerMetadata: metadata } = discovery;
  validateAuthorizationResponseIssuer({
    iss: answer.get("iss") ?? undefined,
    expectedIssuer: metadata?.issuer,
    issParameterSupported: metadata?.authorization_response_iss_parameter_supported === true,
  });
  const [code, error, detail] = ["code", "error", "error_description"].map((key) =>
    answer.get(key),
  );
  if (error)
    throw new LogosError("denied", `It was refused with ${error}${detail ? `: ${detail}` : ""}`);
  if (!code) throw new Error('The redirect has no "code"');
  return code;
}
