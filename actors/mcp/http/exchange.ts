// The `fetch` that the SDK's HTTP transports are given. It sends a call exactly once, reports every
// refusal in one form, and passes what the server answers through `ServerMessages`.
import { type JSONRPCMessage, SdkErrorCode, SdkHttpError } from "@modelcontextprotocol/client";
import { endChars, filterMessages, isEventStream } from "../../http/messages.ts";
import { unquoteLongIntegers } from "../long-integers.ts";
import { maxMessageBytes, ServerMessages } from "../server-messages.ts";

/** How much of the body of a refusal is read, and for how long. */
const maxRefusalBytes = 16 * 1024;
const refusalMs = 1000;

interface ExchangeDeps {
  send(url: string | URL, init: RequestInit): Promise<Response>;
  /** Masks the tokens of a sign-in in whatever the server sends, before anything can record it. */
  mask(text: string): string;
  onStreamReopened(): void;
}

/** An `HttpExchange` is made for each connection to a server. */
export class HttpExchange {
  readonly #fetch: ExchangeDeps["send"];
  readonly #mask: ExchangeDeps["mask"];
  readonly #isOlderTransport: boolean;
  readonly #onStreamReopened: () => void;
  readonly #messages = new ServerMessages();
  /** Where the last POST was accepted, after any redirects that the SDK followed. */
  #acceptedAt: string | URL | undefined;
  #hasEventStream = false;

  constructor({ send, mask, onStreamReopened }: ExchangeDeps, isOlderTransport: boolean) {
    this.#isOlderTransport = isOlderTransport;
    this.#fetch = send;
    this.#mask = mask;
    this.#onStreamReopened = onStreamReopened;
  }

  readonly fetch = async (url: string | URL, init: RequestInit = {}): Promise<Response> => {
    if (typeof init.body === "string") return this.#post(url, init, init.body);
    const response = await this.#fetch(url, init);
    if (!response.ok || !isEventStream(response))
      return new Response(this.#mask(await startOfBody(response)) || null, response);
    const isResumed = new Headers(init.headers).has("last-event-id");
    if (this.#hasEventStream && !isResumed) this.#onStreamReopened();
    this.#hasEventStream = true;
    return this.#readEvents(response, undefined);
  };

  async #post(url: string | URL, init: RequestInit, body: string): Promise<Response> {
    const message: { id?: unknown; method?: string } = JSON.parse(body);
    const isCall = message.method === "tools/call";
    this.#messages.noteSent(message as JSONRPCMessage);
    let response: Response;
    try {
      // A redirect does not prove that a call was not acted on, so the SDK must not follow one.
      // A call goes straight to where the handshake was led, such as from /mcp to /mcp/.
      response = isCall
        ? await this.#fetch(this.#acceptedAt ?? url, sentOnce(init, unquoteLongIntegers(body)))
        : await this.#fetch(url, init);
      if (response.status >= (isCall ? 300 : 400)) throw await refusalOf(response, this.#mask);
    } catch (error) {
      this.#messages.forget(message.id);
      throw error;
    }
    if (response.ok && !isCall) this.#acceptedAt = url;
    const isRequest = message.method !== undefined && message.id !== undefined;
    // After 202, an answer can come only on the stream that a GET has opened.
    const isAnsweredElsewhere =
      this.#isOlderTransport || (response.status === 202 && this.#hasEventStream);
    if (!response.ok || !isRequest || isAnsweredElsewhere) {
      void response.body?.cancel().catch(() => {});
      return new Response(null, response);
    }
    const replyTo = typeof message.id === "number" ? message.id : undefined;
    return isEventStream(response)
      ? this.#readEvents(response, replyTo)
      : this.#readBody(response, replyTo);
  }

  #readEvents(response: Response, replyTo: number | undefined): Response {
    return this.#filter(response, replyTo, (text) => {
      const messages = this.#messagesIn(text, replyTo);
      // Other text, such as the address in the older transport's first event, is left as it is.
      return messages.length > 0 ? messages.map((message) => JSON.stringify(message)) : text;
    });
  }

  /** The body is read as JSON whatever type the server gave it. */
  #readBody({ body, status, headers }: Response, replyTo: number | undefined): Response {
    const asJson = new Headers(headers);
    asJson.set("content-type", "application/json");
    return this.#filter(new Response(body ?? "", { headers: asJson }), replyTo, (text) => {
      const messages = this.#messagesIn(text, replyTo);
      const isAnswered = messages.some(
        (message) => !("method" in message) && (replyTo === undefined || message.id === replyTo),
      );
      if (isAnswered) return JSON.stringify(messages);
      this.#messages.forget(replyTo);
      throw new Error(`its response (${status}) holds no answer`);
    });
  }

  #messagesIn(text: string, replyTo: number | undefined): JSONRPCMessage[] {
    const messages = this.#messages.read(text, replyTo);
    if (messages) return messages;
    const [head, tail] = [text.slice(0, endChars), text.slice(-endChars)];
    const refusal = this.#messages.refuseBroken(head, tail, replyTo);
    return refusal ? [refusal] : [];
  }

  #filter(
    response: Response,
    replyTo: number | undefined,
    rewrite: (text: string) => string | string[],
  ): Response {
    return filterMessages(response, {
      what: "Its answer",
      maxChars: maxMessageBytes,
      rewrite: (text) => rewrite(this.#mask(text)),
      replaceTooLarge: (head, tail) => {
        const refusal = this.#messages.refuseLong(head, tail, replyTo);
        // A stream that is shared goes on, since it carries the answers to other calls.
        return refusal && { message: JSON.stringify(refusal), isLast: replyTo !== undefined };
      },
    });
  }
}

/** Makes the body a stream, because `fetch` would otherwise send the request again after a 421. */
function sentOnce(init: RequestInit, body: string): RequestInit {
  const bytes = Buffer.from(body);
  const headers = new Headers(init.headers);
  headers.set("content-length", String(bytes.length));
  const stream = {
    async *[Symbol.asyncIterator]() {
      yield bytes;
    },
  };
  return { ...init, headers, body: stream, duplex: "half", credentials: "omit" };
}

async function refusalOf(response: Response, mask: ExchangeDeps["mask"]): Promise<SdkHttpError> {
  const { status, statusText } = response;
  const text = mask(await startOfBody(response));
  const message = `HTTP ${status}: ${text}`;
  return new SdkHttpError(SdkErrorCode.ClientHttpNotImplemented, message, {
    status,
    statusText,
    text,
  });
}

async function startOfBody({ body }: Response): Promise<string> {
  const reader = body?.getReader();
  if (!reader) return "";
  const giveUp = (): void => void reader.cancel().catch(() => {});
  const timer = setTimeout(giveUp, refusalMs);
  let start = Buffer.alloc(0);
  while (start.length < maxRefusalBytes) {
    const { value } = await reader.read().catch(() => ({ value: undefined }));
    if (!value) break;
    start = Buffer.concat([start, value]);
  }
  clearTimeout(timer);
  giveUp();
  return start.subarray(0, maxRefusalBytes).toString();
}
