// Decides who has sent a request, and what they may do. A bearer token is tried as an API key, and then
// as a JWT. The user's own `authenticate` is asked last.
import { hash } from "node:crypto";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { checkOwner } from "../../../protocol/names.ts";
import type { HandlerConfig, Permission } from "../../config/server.ts";
import { Refusal } from "../problem.ts";
import { JwtVerifier } from "./jwt.ts";
import type { Authenticate, User } from "./types.ts";

/** A sender whose identity has been checked. */
export interface Principal {
  /** Only the holder of the local token is no owner. */
  owner: string | undefined;
  metadata?: JsonObject;
  /** When the sender's token expires, in milliseconds since 1970. */
  expiresAt?: number;
  may(permission: Permission): boolean;
}

export interface AuthSettings extends Pick<HandlerConfig, "auth" | "roles"> {
  authenticate?: Authenticate;
  /** The token of a server that has no auth, and so listens only on loopback. It is an operator's. */
  localToken?: string;
}

/** The permissions that each one brings with it. `operate` brings all. */
const implied: Partial<Record<Permission, Permission[]>> = { undo: ["rewind"] };

export class Authenticator {
  readonly #settings: AuthSettings;
  /** Keys are looked up by their hashes, so the time of a lookup says nothing about a key. */
  readonly #byKey = new Map<string, Principal>();
  readonly #jwt: JwtVerifier | undefined;

  constructor(settings: AuthSettings) {
    const { auth, localToken } = settings;
    this.#settings = settings;
    this.#jwt = auth?.jwt && new JwtVerifier(auth.jwt);
    if (localToken)
      this.#byKey.set(hash("sha256", localToken), { owner: undefined, may: () => true });
    for (const [name, { key, owner = name, roles, metadata }] of Object.entries(auth?.keys ?? {})) {
      const flaw = this.#byKey.has(hash("sha256", key))
        ? "is also another entry's"
        : !/^[!-~]+$/.test(key) &&
          "is empty, or has a space or a character that a header cannot carry";
      if (flaw)
        throw new LogosError("bad_config", `The API key of ${JSON.stringify(name)} ${flaw}.`);
      this.#byKey.set(
        hash("sha256", key),
        this.#principalOf({ owner, roles, metadata: metadata as JsonObject }),
      );
    }
  }

  /** `token` stands in for the request's own, where a browser cannot send a header. Throws `unauthorized`. */
  async identify(request: Request, token = bearerTokenOf(request)): Promise<Principal> {
    const byKey = token && this.#byKey.get(hash("sha256", token));
    if (byKey) return byKey;
    let reason = token
      ? "The token is not valid."
      : "Send a token, as: Authorization: Bearer TOKEN";
    if (token && this.#jwt) {
      const verdict = await this.#jwt.verify(token);
      if ("user" in verdict)
        return { ...this.#principalOf(verdict.user), expiresAt: verdict.expiresAt };
      reason = verdict.refusal;
    }
    const user = await this.#askOwnFunction(request);
    if (user) return this.#principalOf(user);
    throw new Refusal("unauthorized", reason);
  }

  async #askOwnFunction(request: Request): Promise<User | undefined> {
    try {
      const user = await this.#settings.authenticate?.(request);
      if (!user) return undefined;
      if (user.roles !== undefined && !Array.isArray(user.roles))
        throw new Error('"roles" must be a list.');
      checkOwner(user.owner);
      return user;
    } catch (cause) {
      throw new LogosError("internal", `authenticate() failed: ${messageOf(cause)}`, { cause });
    }
  }

  #principalOf({ owner, roles = [], metadata }: User): Principal {
    const defined = this.#settings.roles;
    const given = ["user", ...roles].flatMap(
      (role) => (Object.hasOwn(defined, role) && defined[role]) || [],
    );
    const granted = new Set(
      given.flatMap((permission) => [permission, ...(implied[permission] ?? [])]),
    );
    return {
      owner,
      metadata,
      may: (permission) => granted.has(permission) || granted.has("operate"),
    };
  }
}

export function bearerTokenOf({ headers }: Request): string | undefined {
  return /^Bearer +(\S+)$/i.exec(headers.get("authorization") ?? "")?.[1];
}

/** A token has no spaces, so one that the query seems to have was a `+` that nobody encoded. */
export function queryTokenOf({ url }: Request): string | undefined {
  return new URL(url).searchParams.get("token")?.replaceAll(" ", "+") || undefined;
}

/** `action` completes the sentence "It takes the permission … to". */
export function assertMay(principal: Principal, permission: Permission, action: string): void {
  if (!principal.may(permission))
    throw new Refusal("forbidden", `It takes the permission "${permission}" to ${action}.`);
}
