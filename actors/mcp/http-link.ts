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
import { outcomeUnknown } from "../../protocol/caller.ts";
import { LogosError, messageOf, systemCode, toError } from "../../protocol/errors.ts";
import type { JsonObject } from "../../protocol/json.ts";
import { untilAborted } from "../../protocol/stop.ts";
import {
  type Address,
  type Asking,
  ask,
  handshake,
  isAnswer,
  isModern,
  type Link,
} from "./link.ts";

/** How long a call waits for a server that is restarting, and how often it looks. */
const patienceMs = 15_000;
const redialMs = 200;
const handshakeMs = 30_000;
const farewellMs = 1000;
/** A server that keeps ending its stream of changes is asked for another no more often than this. */
const resubscribeMs = 30_000;
/** Of one request, in case it is what brings the server down. */
const maxSends = 4;

/** The connection was never made, so nothing was sent. */
const unreached = /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|E(HOST|NET)UNREACH|UND_ERR_CONNECT_TIMEOUT)$/;

/** A server that someone else runs. Its session is made again whenever it is lost. */
export class HttpLink implements Link {
  capabilities: Record<string, unknown> = {};
  modern = false;
  readonly #url: URL;
  readonly #headers: Record<string, string>;
  readonly #onToolsChanged: () => void;
  #legacy: boolean;
  #client: Promise<Client> | undefined;
  #everConnected = false;
  #resubscribedAt = -Infinity;

  constructor({ url, headers }: Address, sse: boolean, onToolsChanged: () => void) {
    if (!URL.canParse(url) || !/^https?:\/\/[^/@]+(\/|$)/i.test(url))
      throw new LogosError(
        "bad_config",
        'Its "url" must be like http://127.0.0.1:3000/mcp. Put any password in "headers".',
      );
    const odd = Object.keys(headers).find((name) =>
      /[^\t\x20-\x7e]/.test(headers[name]?.trim() ?? ""),
    );
    // Otherwise fetch would refuse it, with an error that quotes it.
    if (odd)
      throw new LogosError("bad_config", `Its header ${odd} has a character that is not ASCII.`);
    this.#url = new URL(url);
    this.#headers = headers;
    this.#legacy = sse;
    this.#onToolsChanged = onToolsChanged;
  }

  async start(): Promise<void> {
    await this.#connected().catch((error) => {
      throw new LogosError("provider_failed", `${this.#explain(error)}.`);
    });
  }

  async request(method: string, params: JsonObject, asking: Asking): Promise<JsonObject> {
    const { signal, repeatable } = asking;
    let deadline = performance.now() + patienceMs;
    for (let sends = 0; ; await sleep(redialMs, undefined, { signal })) {
      const connecting = this.#connected();
      let sent = false;
      try {
        const client = await (signal ? untilAborted(connecting, signal) : connecting);
        sent = true;
        return await ask(client, method, params, asking);
      } catch (error) {
        if (signal?.aborted || (sent && isAnswer(error))) throw error;
        const status = error instanceof SdkHttpError ? error.status : 0;
        // The specification says 404 for a session that is gone, and many servers say 400.
        const stale =
          sent &&
          (status === 404 || (status === 400 && /session|initiali[sz]/i.test(messageOf(error))));
        const refused = status >= 400 && status < 500 && !stale;
        // A session that was only just made cannot have expired, so that answer meant something else.
        const expired = stale && sends === 0;
        const untouched =
          !sent || expired || refused || unreached.test(systemCode((error as Error).cause));
        if (stale) this.#forget(connecting);
        if (!untouched && !repeatable) throw toError(outcomeUnknown(`${this.#explain(error)}.`));
        if (!untouched) deadline = performance.now() + patienceMs;
        sends += Number(stale || !untouched);
        if (refused || sends >= maxSends || performance.now() > deadline)
          throw new Error(
            `${this.#explain(error)}${untouched ? ", so the call did not run" : ""}.`,
          );
      }
    }
  }

  async close(): Promise<void> {
    const farewell = this.#client?.then(async (client) => {
      const { transport } = client;
      if (transport instanceof StreamableHTTPClientTransport) await transport.terminateSession();
    });
    await Promise.race([farewell?.catch(() => {}), sleep(farewellMs, undefined, { ref: false })]);
  }

  #connected(): Promise<Client> {
    if (this.#client) return this.#client;
    const connecting = this.#connect().then((client) => {
      client.onerror = (error) => {
        // The stream on which it announces changes is gone for good.
        if (error instanceof SseError || /^Maximum reconnection/.test(error.message))
          this.#forget(connecting, error instanceof SseError);
      };
      void client.autoOpenedSubscription?.closed.then(() => this.#resubscribe(connecting));
      this.capabilities = client.getServerCapabilities() ?? {};
      this.modern = isModern(client);
      if (this.#everConnected) this.#onToolsChanged();
      this.#everConnected = true;
      return client;
    });
    connecting.catch(() => this.#forget(connecting));
    this.#client = connecting;
    return connecting;
  }

  /** The newer protocol has no session whose loss a call would meet, and the SDK subscribes once. */
  async #resubscribe(connection: Promise<Client>): Promise<void> {
    const waitMs = Math.max(0, this.#resubscribedAt + resubscribeMs - performance.now());
    await sleep(waitMs, undefined, { ref: false });
    if (this.#client !== connection) return;
    this.#resubscribedAt = performance.now();
    this.#forget(connection);
    this.#onToolsChanged();
  }

  /** Calls that are still out on a session's own streams are left to end by themselves. */
  #forget(connection: Promise<Client>, cutOff = false): void {
    if (this.#client === connection) this.#client = undefined;
    if (cutOff) connection.then((client) => client.close()).catch(() => {});
  }

  async #connect(): Promise<Client> {
    const requestInit = { headers: this.#headers };
    const transport = (): Transport =>
      this.#legacy
        ? new SSEClientTransport(this.#url, { requestInit })
        : reportingLosses(new StreamableHTTPClientTransport(this.#url, { requestInit }));
    const open = (): Promise<Client> =>
      untilAborted(handshake(transport, this.#onToolsChanged), AbortSignal.timeout(handshakeMs));
    return open().catch(async (error) => {
      // As the specification has a client find a server on the transport before Streamable HTTP.
      const older = error instanceof SdkHttpError && [400, 404, 405].includes(error.status);
      if (!older || this.#legacy || this.#everConnected) throw error;
      this.#legacy = true;
      return open().catch(() => Promise.reject(error));
    });
  }

  /** With the host alone, and no header's value: either may hold a secret. */
  #explain(error: unknown): string {
    const { host } = this.#url;
    const status = error instanceof SdkHttpError ? error.status : (error as SseError).code;
    if (status === 401 || status === 403)
      return `${host} answered ${status}. Check its "headers": Logos does not sign in by OAuth`;
    if (error instanceof SdkHttpError) return `${host} answered ${status}`;
    const cause = error instanceof Error && error.cause ? error.cause : error;
    const code = systemCode(cause);
    return unreached.test(code)
      ? `Cannot reach ${host} (${code})`
      : `The connection to ${host} failed: ${messageOf(cause)}`;
  }
}

/** The SDK would wait for ever for a request whose stream has ended without its answer. */
function reportingLosses(transport: StreamableHTTPClientTransport): Transport {
  const send = transport.send.bind(transport);
  transport.send = (message, options) => {
    const ours = isJSONRPCRequest(message) && /^(tools|resources|prompts)\//.test(message.method);
    if (!ours) return send(message, options);
    // It never resolves. A rejection fails the request, unless that has been answered by then.
    return new Promise((_, reject) => {
      const onRequestStreamEnd = (): void =>
        void setImmediate(reject, new Error("it ended before its answer"));
      send(message, { ...options, onRequestStreamEnd }).catch(reject);
    });
  };
  return transport;
}
