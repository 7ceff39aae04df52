// An exchange is one request to a provider and its response. The SDKs make the request themselves,
// so this file watches it from inside `fetch`: it counts keep-alives as activity, bounds each event
// while it is read, and notes arguments that parsing would change.
import { AsyncLocalStorage } from "node:async_hooks";
import { LogosError } from "../../../protocol/errors.ts";
import { maxValueBytes, maxValueDepth } from "../../../protocol/json.ts";
import { assertShallow } from "../../../protocol/text/json-text.ts";
import { filterMessages, isEventStream } from "../../http/messages.ts";
import { objectIn } from "../reply/argument-text.ts";
import { InexactArguments } from "../reply/inexact-arguments.ts";
import type { BodyChanges } from "../request/body.ts";

type Fetch = typeof globalThis.fetch;

export class Exchange {
  readonly inexactArguments = new InexactArguments();
  readonly bodyChanges: BodyChanges;
  readonly onBytes: () => void;
  /** The most tokens that the request let the model write, if it said. */
  outputLimit: number | undefined;

  constructor(bodyChanges: BodyChanges, outputLimit: number | undefined, onBytes: () => void) {
    this.bodyChanges = bodyChanges;
    this.outputLimit = outputLimit;
    this.onBytes = onBytes;
  }
}

/** A user's module brings its own SDK, so the exchange cannot be handed to `fetch` as an argument. */
export const currentExchange = new AsyncLocalStorage<Exchange>();

const what = "The model's reply";
/** An event wraps a call's arguments in a few levels of its own. */
const maxEventDepth = maxValueDepth + 20;

/** Wraps `fetch` so that a response within an exchange is watched. `rewrite` is given each event. */
export function watching(fetch: Fetch, rewrite = (event: string): string => event): Fetch {
  return async (url, init) => {
    const exchange = currentExchange.getStore();
    const response = await fetch(url, init);
    if (!exchange) return response;
    const { inexactArguments, onBytes } = exchange;
    onBytes();
    if (response.ok && !isEventStream(response)) return counted(response, onBytes);
    return filterMessages(response, {
      what,
      maxChars: maxValueBytes,
      onBytes,
      // Gemini reports an error in mid-stream as bare JSON.
      readsBareJson: true,
      rewrite(message) {
        if (!response.ok) return message;
        assertShallow(message, what, maxEventDepth);
        inexactArguments.noteIn(message);
        return rewrite(message);
      },
    });
  };
}

/** A module's provider may stream in a format of its own, as Bedrock does, which is left as it is. */
function counted(response: Response, onBytes: () => void): Response {
  const counter = new TransformStream<Uint8Array, Uint8Array>({
    transform(bytes, output) {
      onBytes();
      output.enqueue(bytes);
    },
  });
  return response.body ? new Response(response.body.pipeThrough(counter), response) : response;
}

/**
 * Marks an HTTP provider's response as a stream, which some servers fail to do. HTML and JSON are
 * refused, except for the JSON error that OpenRouter may send with the status 200.
 */
export function asEventStream(response: Response): Response {
  if (!response.ok || isEventStream(response)) return response;
  const type = response.headers.get("content-type") ?? "";
  const refuse = (): never => {
    const advice = 'Check the "baseUrl", and that the server can stream.';
    throw new LogosError(
      "model_failed",
      `The model answered with ${type}, not a stream. ${advice}`,
    );
  };
  if (/^text\/html\b/i.test(type)) refuse();
  const asEvent = (text: string): string =>
    objectIn(text)?.error ? `data: ${text.replace(/[\r\n]/g, " ")}\n\n` : refuse();
  const { body } = /^application\/json\b/i.test(type)
    ? filterMessages(response, { what, maxChars: maxValueBytes, rewrite: asEvent })
    : response;
  return new Response(body, { headers: { "content-type": "text/event-stream" } });
}
