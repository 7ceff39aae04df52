// Reads an HTTP response one message at a time, on its way to an SDK. The SDKs for models and for
// MCP buffer a message of any size, and drop or refuse one that is slightly out of form.
import { createParser, type EventSourceMessage } from "eventsource-parser";
import { LogosError } from "../../protocol/errors.ts";

interface MessageRules {
  /** Names a message in an error: "The model's reply". */
  what: string;
  /** The limit on one message. Without `replaceTooLarge`, a larger message ends the response. */
  maxChars: number;
  /**
   * Returns the text that the SDK is to read in place of a message. In an event stream, each item of
   * a list becomes an event. A throw ends the response.
   */
  rewrite(message: string): string | string[];
  /**
   * Returns a message to read in place of one that is over the limit. It is called with the `head` as
   * soon as the limit is passed. If it gives nothing for an event, it is called again with the
   * `tail` too when the event ends. The stream goes on, unless the replacement `isLast`.
   */
  replaceTooLarge?(head: string, tail: string | undefined): Replacement | undefined;
  /** Whether a JSON object that stands in an event stream with no `data:` is read as a message. */
  readsBareJson?: boolean;
  /** Called whenever bytes arrive, also for a comment that only keeps the connection open. */
  onBytes?(): void;
}

type Replacement = { message: string; isLast: boolean };
/** Once `isDone` is set, the rest of the response is not read. */
type Transformer = { feed(text: string): string; end(): string; isDone: boolean };

/** How much of each end of a message that is too large is kept. */
export const endChars = 1000;

export function isEventStream({ headers }: Response): boolean {
  return /^text\/event-stream\b/i.test(headers.get("content-type") ?? "");
}

/** Applies `rules` to each message: one server-sent event's data, or any other response's body. */
export function filterMessages(response: Response, rules: MessageRules): Response {
  const { body, status, statusText, headers } = response;
  if (!body) return response;
  const transformer = isEventStream(response) ? eachEvent(rules) : wholeBody(rules);
  const [decoder, encoder] = [new TextDecoder(), new TextEncoder()];
  const filter = new TransformStream<Uint8Array, Uint8Array>({
    transform(bytes, output) {
      rules.onBytes?.();
      const text = transformer.feed(decoder.decode(bytes, { stream: true }));
      if (text) output.enqueue(encoder.encode(text));
      if (transformer.isDone) output.terminate();
    },
    flush(output) {
      output.enqueue(encoder.encode(transformer.feed(decoder.decode()) + transformer.end()));
    },
  });
  return new Response(body.pipeThrough(filter), { status, statusText, headers });
}

function wholeBody(rules: MessageRules): Transformer {
  let body = "";
  return {
    isDone: false,
    feed(text) {
      body += text;
      if (body.length <= rules.maxChars) return "";
      const replacement = rules.replaceTooLarge?.(body.slice(0, endChars), undefined);
      if (!replacement) throw tooLarge(rules);
      this.isDone = true;
      return replacement.message;
    },
    end: () => [rules.rewrite(body)].flat().join(""),
  };
}

function eachEvent(rules: MessageRules): Transformer {
  let output = "";
  const parser = createParser({
    onEvent(event) {
      for (const data of [rules.rewrite(event.data)].flat())
        output += formatEvent({ ...event, data });
    },
    onRetry(ms) {
      output += `retry: ${ms}\n\n`;
    },
  });
  // The parser's own limit would end the stream, so the size of each event is counted here.
  const newEvent = () => ({ chars: 0, head: "", tail: "", bare: "", isReplaced: false });
  let event = newEvent();
  let lastChar = "";

  const replace = (tail: string | undefined): void => {
    if (!rules.replaceTooLarge) throw tooLarge(rules);
    const replacement = rules.replaceTooLarge(dataIn(event.head), tail && dataIn(tail));
    if (!replacement) return;
    output += formatEvent({ data: replacement.message });
    event.isReplaced = true;
    transformer.isDone = replacement.isLast;
  };
  const add = (piece: string): void => {
    const wasWithinLimit = event.chars <= rules.maxChars;
    event.chars += piece.length;
    event.head += piece.slice(0, endChars - event.head.length);
    event.tail = (event.tail + piece.slice(-endChars)).slice(-endChars);
    const isBare = rules.readsBareJson && /^\s*\{/.test(event.head);
    if (isBare && event.chars <= rules.maxChars) event.bare += piece;
    else if (event.chars <= rules.maxChars) parser.feed(piece);
    else if (wasWithinLimit) {
      parser.reset();
      replace(undefined);
    }
  };
  const bareEvent = (): string =>
    event.bare &&
    [rules.rewrite(event.bare.trim())]
      .flat()
      .map((data) => formatEvent({ data }))
      .join("");
  const transformer: Transformer = {
    isDone: false,
    feed(text) {
      output = "";
      let from = 0;
      // Two line ends in a row close an event, and the first may have come in the last chunk.
      for (const { index } of (lastChar + text).matchAll(/\n\n|\n\r|\r\r/g)) {
        const end = index + 2 - lastChar.length;
        add(text.slice(from, end));
        if (event.chars > rules.maxChars && !event.isReplaced) replace(event.tail);
        output += bareEvent();
        [event, from] = [newEvent(), end];
      }
      add(text.slice(from));
      lastChar = text.at(-1) ?? lastChar;
      return output;
    },
    // An event that the stream left unfinished is dropped, as the standard requires.
    end: bareEvent,
  };
  return transformer;
}

/** Takes the field names, and the lines that are not data, out of a part of an event. */
function dataIn(part: string): string {
  return part.replace(/^(id|event|retry|):.*$|^data: ?/gm, "").trim();
}

function formatEvent({ id, event, data }: EventSourceMessage): string {
  const idLine = id === undefined ? "" : `id: ${id}\n`;
  const eventLine = event === undefined ? "" : `event: ${event}\n`;
  return `${idLine}${eventLine}data: ${data.replaceAll("\n", "\ndata: ")}\n\n`;
}

function tooLarge({ what, maxChars }: MessageRules): LogosError {
  const limit = `${Math.floor(maxChars / 2 ** 20)} MiB`;
  return new LogosError("too_large", `${what} is over the limit of ${limit}.`);
}
