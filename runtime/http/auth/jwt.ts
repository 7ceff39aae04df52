// Checks a JSON Web Token's signature, issuer, audience and expiry, and reads its user from the claims.
import { createRemoteJWKSet, errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify } from "jose";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { isObject, type JsonObject } from "../../../protocol/json.ts";
import { checkOwner } from "../../../protocol/names.ts";
import type { HandlerConfig } from "../../config/server.ts";
import { isLoopback } from "../origin.ts";
import { Refusal } from "../problem.ts";
import type { User } from "./types.ts";

type JwtSettings = NonNullable<NonNullable<HandlerConfig["auth"]>["jwt"]>;
type Verdict = { user: User; expiresAt: number } | { refusal: string };

/** A shorter secret can be guessed offline from any one token. */
const minSecretChars = 32;
const clockToleranceSeconds = 5;
const secretAlgorithms = ["HS256", "HS384", "HS512"];

export class JwtVerifier {
  readonly #settings: JwtSettings;
  readonly #key: JWTVerifyGetKey;

  constructor(settings: JwtSettings) {
    this.#settings = settings;
    this.#key = settings.jwksUrl
      ? publicKeysAt(settings.jwksUrl)
      : secretKey(settings.secret ?? "");
  }

  async verify(token: string): Promise<Verdict> {
    const { issuer, audience, secret } = this.#settings;
    const algorithms = secret ? secretAlgorithms : undefined;
    const checks = {
      issuer,
      audience,
      algorithms,
      requiredClaims: ["exp"],
      clockTolerance: clockToleranceSeconds,
    };
    try {
      const { payload } = await jwtVerify(token, this.#key, checks);
      const expiresAt = ((payload.exp ?? 0) + clockToleranceSeconds) * 1000;
      return { user: this.#userIn(payload), expiresAt };
    } catch (error) {
      if (error instanceof Refusal) throw error;
      if (error instanceof errors.JWTExpired) return { refusal: "The token has expired." };
      const claim =
        error instanceof errors.JWTClaimValidationFailed
          ? error.claim
          : error instanceof LogosError && this.#settings.ownerClaim;
      return {
        refusal: claim ? `The token's "${claim}" is missing or wrong.` : "The token is not valid.",
      };
    }
  }

  #userIn(claims: JWTPayload): User {
    const { ownerClaim, rolesClaim, metadataClaims } = this.#settings;
    const owner = claimAt(claims, ownerClaim);
    const roles = rolesClaim === undefined ? [] : claimAt(claims, rolesClaim);
    const metadata = metadataClaims
      .map((name) => [name, claimAt(claims, name)])
      .filter(([, value]) => value !== undefined);
    return {
      owner: checkOwner(Number.isSafeInteger(owner) ? String(owner) : (owner as string)),
      // OAuth's `scope` is one text, with spaces between its names.
      roles:
        typeof roles === "string"
          ? roles.split(" ")
          : [roles].flat().filter((role) => typeof role === "string"),
      metadata: metadata.length > 0 ? (Object.fromEntries(metadata) as JsonObject) : undefined,
    };
  }
}

/** A name is that of a claim, or else a path with dots, such as `realm_access.roles`. */
function claimAt(claims: JWTPayload, name: string): unknown {
  const step = (at: unknown, key: string): unknown =>
    isObject(at) && Object.hasOwn(at, key) ? at[key] : undefined;
  return step(claims, name) ?? name.split(".").reduce(step, claims);
}

function secretKey(secret: string): JWTVerifyGetKey {
  if (secret.length < minSecretChars)
    throw new LogosError(
      "bad_config",
      `The JWT "secret" must have at least ${minSecretChars} characters.`,
    );
  const bytes = new TextEncoder().encode(secret);
  return () => bytes;
}

function publicKeysAt(address: string): JWTVerifyGetKey {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (
    !url ||
    !(url.protocol === "https:" || (url.protocol === "http:" && isLoopback(url.hostname)))
  )
    throw new LogosError(
      "bad_config",
      'The "jwksUrl" must be an https address, or an http one on loopback.',
    );
  const keys = createRemoteJWKSet(url);
  return (header, token) =>
    keys(header, token).catch((cause) => {
      const tokensFault = [
        errors.JWKSNoMatchingKey,
        errors.JWKSMultipleMatchingKeys,
        errors.JOSENotSupported,
      ];
      if (tokensFault.some((kind) => cause instanceof kind)) throw cause;
      // A 401 would make a client discard a token that may be good.
      const refusal = new Refusal(
        "link_lost",
        "The keys that tokens are checked with cannot be fetched.",
      );
      throw Object.assign(refusal, { cause: messageOf(cause) });
    });
}
