// Puts an OAuth token on each request of an `HttpLink`, and sends the request again with a new
// token if the server refuses it unread. The tokens come from a `TokenSource` in `../oauth/`, which
// is loaded only for a server that has a sign-in.
import { existsSync } from "node:fs";
import { extractWWWAuthenticateParams } from "@modelcontextprotocol/client";
import { untilAborted } from "../../../protocol/async/cancel-token.ts";
import { Listeners } from "../../../protocol/async/listeners.ts";
import { SerialQueue } from "../../../protocol/async/serial-queue.ts";
import { messageOf } from "../../../protocol/errors.ts";
import { maskSecrets, type Secret, secretsIn } from "../../../protocol/text/secrets.ts";
import type { ServerAddress } from "../link.ts";
import { isInteractive, type SignInSpec } from "../oauth/settings.ts";
import { type Challenge, isDue, type Token, type TokenSource } from "../oauth/token-source.ts";
import { SignInError } from "./failure.ts";

/** A request's first renewal may only find another process's token, which may have expired too. */
const maxRenewals = 2;
/** A server may quote a token that has since been replaced, so earlier ones are masked too. */
const maxMaskedValues = 64;

export class Authorizer {
  /** Fires when the user has signed in again or signed out. */
  readonly signInChanges = new Listeners();
  readonly #address: ServerAddress;
  readonly #signIn: SignInSpec;
  readonly #send: typeof fetch;
  readonly #renewals = new SerialQueue();
  #renewal: Promise<Token | undefined> | undefined;
  #source: Promise<TokenSource> | undefined;
  #signInId: string | undefined;
  #secrets: Secret[] = [];

  constructor(address: ServerAddress, signIn: SignInSpec, send: typeof fetch) {
    this.#address = address;
    this.#signIn = signIn;
    this.#send = send;
  }

  /** `init.body` must be one that can be read twice. */
  async fetch(url: string | URL, init: RequestInit): Promise<Response> {
    const source = await this.#loadSource();
    if (!source) return this.#send(url, init);
    // A renewal goes on when its request is cancelled, or the server's new tokens would be lost.
    const waitFor = <T>(work: Promise<T>): Promise<T> =>
      init.signal ? untilAborted(work, init.signal) : work;
    const sendWith = (token: Token | undefined): Promise<Response> => {
      const headers = new Headers(init.headers);
      if (token) headers.set("authorization", `Bearer ${token.value}`);
      return this.#send(url, { ...init, headers });
    };
    let { token, failure } = await waitFor(this.#freshToken(source));
    for (let [renewals, isWidened] = [0, false]; ; ) {
      const response = await sendWith(token);
      const challenge = extractWWWAuthenticateParams(response);
      const needsRenewal = response.status === 401 && renewals < maxRenewals;
      const lacksScope = response.status === 403 && challenge.error === "insufficient_scope";
      if (!needsRenewal && !lacksScope) return response;
      void response.body?.cancel().catch(() => {});
      if (needsRenewal) {
        if (failure) throw failure;
        renewals += 1;
        token = await waitFor(this.#renew(source, token, challenge));
      } else {
        if (isWidened) throw new SignInError("The server wants a scope that was not granted");
        isWidened = true;
        token = await waitFor(this.#serially(() => source.widen(challenge)));
      }
    }
  }

  /**
   * Notices a new sign-in, and renews a token that is about to expire. The link calls this before a
   * call is recorded as started, so that a kill during the renewal leaves no outcome unknown.
   */
  async prepare(): Promise<void> {
    const source = await this.#loadSource();
    if (source) await this.#freshToken(source);
  }

  /** Fires `signInChanges` if there is a new sign-in. Whatever fails here fails again in `fetch`. */
  async noticeSignIn(): Promise<void> {
    await this.#loadSource()
      .then((source) => this.#note(source?.current()))
      .catch(() => {});
  }

  readonly mask = (text: string): string => maskSecrets(text, this.#secrets);

  /** Resolves when no renewal is running. A process that stops must wait for this. */
  drained(): Promise<void> {
    return this.#renewals.drained();
  }

  /** If an early renewal fails, the old token is still returned, since it may work for a while. */
  async #freshToken(source: TokenSource): Promise<{ token?: Token; failure?: unknown }> {
    let token: Token | undefined;
    try {
      token = this.#note(source.current());
      return { token: token && isDue(token) ? await this.#renew(source, token, {}) : token };
    } catch (error) {
      return { token, failure: this.#signInError(error) };
    }
  }

  /** Requests that are refused together share one renewal, and its failure. */
  #renew(
    source: TokenSource,
    stale: Token | undefined,
    challenge: Challenge,
  ): Promise<Token | undefined> {
    this.#renewal ??= this.#serially(() => source.renew(stale, challenge)).finally(() => {
      this.#renewal = undefined;
    });
    return this.#renewal;
  }

  async #serially(work: () => Promise<Token | undefined>): Promise<Token | undefined> {
    try {
      return this.#note(await this.#renewals.run(work));
    } catch (error) {
      throw this.#signInError(error);
    }
  }

  #signInError(error: unknown): SignInError {
    return new SignInError(this.mask(messageOf(error)).replace(/\.$/, ""));
  }

  #note(token: Token | undefined): Token | undefined {
    const secrets = new Map([...this.#secrets, ...secretsIn(token?.secrets ?? {})]);
    this.#secrets = [...secrets].slice(-maxMaskedValues);
    if (token?.signInId !== this.#signInId) {
      this.#signInId = token?.signInId;
      this.signInChanges.fire();
    }
    return token;
  }

  async #loadSource(): Promise<TokenSource | undefined> {
    const given = [this.#address, this.#signIn, this.#send] as const;
    if (!isInteractive(this.#signIn))
      this.#source ??= import("../oauth/client-tokens.ts").then(
        ({ ClientTokens }) => new ClientTokens(...given),
      );
    else if (!this.#source && existsSync(this.#signIn.file))
      this.#source = import("../oauth/user-tokens.ts").then(
        ({ UserTokens }) => new UserTokens(...given),
      );
    return this.#source;
  }
}
