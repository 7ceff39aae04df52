// The bridge's link to an MCP server on HTTP. It makes a new session whenever one is lost, and
// sends a request again only if that is repeatable or certainly did not run.

import { setTimeout as sleep } from "node:timers/promises";
import {
  type Client,
  isJSONRPCRequest,
  SdkHttpError,
  SSEClientTransport,
  SseError,
  StreamableHTTPClientTransport,
  type Transport,
} from "@modelcontextprotocol/client";
import { backoffMs } from "../../../protocol/async/backoff.ts";
import { untilAborted } from "../../../protocol/async/cancel-token.ts";
import { outcomeUnknown } from "../../../protocol/calls/outcomes.ts";
import { LogosError, toError } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { maskSecrets } from "../../../protocol/text/secrets.ts";
import { createFetch } from "../../http/fetch.ts";
import {
  handshake,
  isAnswer,
  isModern,
  type SendOptions,
  type ServerAddress,
  type ServerLink,
  sendRequest,
} from "../link.ts";
import { isInteractive } from "../oauth/settings.ts";
import { assertValidAddress } from "./address.ts";
import { Authorizer } from "./authorizer.ts";
import { HttpExchange } from "./exchange.ts";
import { answerIn, assessFailure, explainFailure, isUnauthorized, SignInError } from "./failure.ts";

/** How long a call waits for a server that is restarting, and how often it tries to connect. */
const restartWaitMs = 15_000;
const redialMs = 200;
const handshakeMs = 30_000;
const closeWaitMs = 1000;
/**
 * How long a server has to answer the ping before a call. After one miss it is not pinged again.
 */
const pingMs = 2000;
/** The longest wait between attempts to catch up with a server whose stream of changes was lost. */
const maxResyncMs = 30_000;
/** The most times that one request is sent, in case that request is what crashes the server. */
const maxSends = 4;

/** The link to a server that someone else runs. */
export class HttpLink implements ServerLink {
  capabilities: Record<string, unknown> = {};
  modern = false;
  readonly #url: URL;
  readonly #address: ServerAddress;
  readonly #fetch = createFetch(process.env);
  readonly #authorizer: Authorizer | undefined;
  readonly #onToolsChanged: () => void;
  #legacy: boolean;
  #client: Promise<Client> | undefined;
  #everConnected = false;
  #answersPings = true;
  #isClosed = false;
  readonly #resync = { isRunning: false, attempts: 0, lastAt: -Infinity };

  constructor(address: ServerAddress, sse: boolean, onToolsChanged: () => void) {
    assertValidAddress(address);
    this.#url = new URL(address.url);
    this.#address = address;
    this.#authorizer = address.signIn && new Authorizer(address, address.signIn, this.#fetch);
    // A session belongs to whoever was signed in, and another person may be offered other tools.
    this.#authorizer?.signInChanges.listen(() => this.#client && this.#replace(this.#client));
    this.#legacy = sse;
    this.#onToolsChanged = onToolsChanged;
  }

  async start(): Promise<void> {
    await this.#authorizer?.noticeSignIn();
    await this.#connected().catch(async (error) => {
      // This process is about to exit, and the handshake may have timed out during a refresh.
      await this.#authorizer?.drained();
      throw new LogosError("provider_failed", this.#explain(error));
    });
  }

  async request(method: string, params: JsonObject, sendOptions: SendOptions): Promise<JsonObject> {
    const { signal, repeatable } = sendOptions;
    await this.#authorizer?.noticeSignIn();
    let deadline = performance.now() + restartWaitMs;
    for (let sends = 0; ; await sleep(redialMs, undefined, { signal })) {
      const connecting = this.#connected();
      let client: Client | undefined;
      try {
        client = await (signal ? untilAborted(connecting, signal) : connecting);
        return await sendRequest(client, method, params, sendOptions);
      } catch (thrown) {
        const error = (client && answerIn(thrown)) ?? thrown;
        if (signal?.aborted || (client && isAnswer(error))) throw error;
        const { isSessionLost, isFinal, ...assessment } = assessFailure(error);
        // With no client it was the handshake that failed, and the request itself was not sent.
        const mayHaveRun = client !== undefined && assessment.mayHaveRun;
        if (client && isSessionLost) this.#replace(connecting);
        if (mayHaveRun && !repeatable) throw toError(outcomeUnknown(this.#explain(error)));
        if (mayHaveRun) {
          deadline = performance.now() + restartWaitMs;
          sends += 1;
        }
        // A repeatable call may have run in an earlier attempt, or for an earlier process.
        if (isFinal || sends >= maxSends || performance.now() > deadline)
          throw new Error(this.#explain(error, repeatable ? "" : ", so the call did not run"));
      }
    }
  }

  /**
   * A call that meets a lost session cannot be sent again, since nothing proves that it did not
   * run. So a request that can be repeated goes first, and makes a new session if one is needed.
   */
  async ready({ signal, repeatable }: SendOptions): Promise<void> {
    if (repeatable) return;
    const preparing = this.#authorizer?.prepare();
    await (preparing && signal ? untilAborted(preparing, signal) : preparing);
    const client = await this.#client?.catch(() => undefined);
    const hasSession = this.#legacy || client?.transport?.sessionId !== undefined;
    if (client && (!hasSession || (await this.#ping(client)))) return;
    // Some servers answer a ping with 404, so check again with a request that every server knows.
    await this.request("tools/list", {}, { signal, repeatable: true }).catch((error) => {
      if (!isAnswer(error)) throw error;
    });
  }

  /** Whether the server answered, even with an error. */
  async #ping(client: Client): Promise<boolean> {
    if (!this.#answersPings) return false;
    const deadline = AbortSignal.timeout(pingMs);
    try {
      await untilAborted(sendRequest(client, "ping", {}), deadline);
      return true;
    } catch (error) {
      if (deadline.aborted) this.#answersPings = false;
      return isAnswer(answerIn(error) ?? error);
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    const terminating = this.#client?.then(async (client) => {
      const { transport } = client;
      if (transport instanceof StreamableHTTPClientTransport) await transport.terminateSession();
    });
    await Promise.race([
      terminating?.catch(() => {}),
      sleep(closeWaitMs, undefined, { ref: false }),
    ]);
    await this.#authorizer?.drained();
  }

  /** Closes the link and its connections, in a process that goes on. */
  async disconnect(): Promise<void> {
    await this.close();
    await this.#client?.then((client) => client.close()).catch(() => {});
  }

  #connected(): Promise<Client> {
    if (this.#client) return this.#client;
    const connecting = this.#connect().then((client) => {
      client.onerror = (error) => {
        // The stream on which the server announces changes is gone for good.
        if (error instanceof SseError || /^Maximum reconnection/.test(error.message))
          this.#replace(connecting, error instanceof SseError);
      };
      // The newer protocol has no session whose loss a call would meet, and the SDK subscribes once.
      void client.autoOpenedSubscription?.closed.then(() => this.#replace(connecting));
      this.capabilities = client.getServerCapabilities() ?? {};
      this.modern = isModern(client);
      if (this.#everConnected) this.#onToolsChanged();
      this.#everConnected = true;
      return client;
    });
    connecting.catch(() => {
      if (this.#client === connecting) this.#client = undefined;
    });
    this.#client = connecting;
    return connecting;
  }

  /**
   * Drops a connection. Unless `cutOff` is set, the calls still running on it are left to finish.
   */
  #replace(connection: Promise<Client>, cutOff = false): void {
    if (cutOff) connection.then((client) => client.close()).catch(() => {});
    if (this.#client !== connection) return;
    this.#client = undefined;
    void this.#resyncSoon();
  }

  /**
   * Connects if need be and has the tools listed again, without waiting for a call, because changes
   * may have been missed. The delay doubles while the server is away or keeps ending its stream.
   */
  async #resyncSoon(): Promise<void> {
    const resync = this.#resync;
    if (resync.isRunning) return;
    resync.isRunning = true;
    if (performance.now() - resync.lastAt > maxResyncMs) resync.attempts = 0;
    for (let isDone = false; !isDone; ) {
      await sleep(backoffMs(++resync.attempts, redialMs, maxResyncMs), undefined, { ref: false });
      if (this.#isClosed) return;
      // A new connection has the tools listed by itself.
      if (this.#client) this.#onToolsChanged();
      isDone = (await this.#connected().catch(() => undefined)) !== undefined;
    }
    resync.isRunning = false;
    resync.lastAt = performance.now();
  }

  async #connect(): Promise<Client> {
    const { headers, roots, maskedInAnswers } = this.#address;
    const requestInit = { headers };
    const authorizer = this.#authorizer;
    let refusal: SignInError | undefined;
    const send = async (url: string | URL, init: RequestInit): Promise<Response> => {
      try {
        return await (authorizer ? authorizer.fetch(url, init) : this.#fetch(url, init));
      } catch (error) {
        if (!(error instanceof SignInError) || init.method === "POST") throw error;
        // The older transport would hide this error, and open its stream again without end.
        refusal = error;
        return new Response(null, { status: 401 });
      }
    };
    const mask = authorizer?.mask ?? ((text: string): string => maskSecrets(text, maskedInAnswers));
    const onStreamReopened = (): void => void this.#resyncSoon();
    const transport = (): Transport => {
      const { fetch } = new HttpExchange({ send, mask, onStreamReopened }, this.#legacy);
      return this.#legacy
        ? new SSEClientTransport(this.#url, { requestInit, fetch })
        : reportingLosses(new StreamableHTTPClientTransport(this.#url, { requestInit, fetch }));
    };
    const open = (): Promise<Client> =>
      untilAborted(
        handshake(transport, this.#onToolsChanged, roots),
        AbortSignal.timeout(handshakeMs),
      );
    return open().catch(async (error) => {
      if (refusal) throw refusal;
      // The specification says that these statuses may mean a server on the older SSE transport.
      const older = error instanceof SdkHttpError && [400, 404, 405].includes(error.status);
      if (!older || this.#legacy || this.#everConnected) throw error;
      this.#legacy = true;
      return open().catch((second) =>
        Promise.reject(refusal ?? (isUnauthorized(second) ? second : error)),
      );
    });
  }

  /** Returns whole sentences. `consequence` ends the first. */
  #explain(error: unknown, consequence = ""): string {
    const { secrets, signIn, ownerSecrets } = this.#address;
    const failure = `${explainFailure(error, this.#url.host, secrets)}${consequence}.`;
    if (!isUnauthorized(error)) return failure;
    if (ownerSecrets) return `${failure} Check "forListing" in its "ownerSecrets".`;
    if (!signIn) return `${failure} Check its "headers".`;
    if (!isInteractive(signIn)) return `${failure} Check its "signIn".`;
    return `${failure} Sign in with \`logos login ${signIn.server}\`, or check its "headers".`;
  }
}

/** Fails a request whose stream ends without its answer. The SDK would wait for it for ever. */
function reportingLosses(transport: StreamableHTTPClientTransport): Transport {
  const send = transport.send.bind(transport);
  transport.send = (message, options) => {
    const ours = isJSONRPCRequest(message) && /^(tools|resources|prompts)\//.test(message.method);
    if (!ours) return send(message, options);
    // This promise never resolves. Rejecting it fails the request, unless that was already
    // answered.
    return new Promise((_, reject) => {
      const onRequestStreamEnd = (): void =>
        void setImmediate(reject, new Error("it ended before its answer"));
      // A server can ask for a call to be continued in a second request. Whatever becomes of that
      // one, the first has run, so the failure must not look like that of a call never sent.
      const { requestState, inputResponses } = message.params ?? {};
      const isContinuation = requestState !== undefined || inputResponses !== undefined;
      send(message, { ...options, onRequestStreamEnd }).catch((error) =>
        reject(isContinuation ? new Error("the call could not be continued") : error),
      );
    });
  };
  return transport;
}
