// Turns the text that a server sends into messages that the SDK accepts, on every transport. The
// SDK drops an answer that is slightly out of form, and its call then waits out its time limit. Here
// such an answer is mended, or is replaced by an error that fails its call at once.

import { type JSONRPCMessage, ProtocolError } from "@modelcontextprotocol/client";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { messageOf } from "../../protocol/errors.ts";
import { isObject, maxValueBytes, maxValueDepth, maxValueItems } from "../../protocol/json.ts";
import {
  assertShallow,
  quoteUnsafeNumbers,
  tokensOf,
  tryParseJson,
} from "../../protocol/text/json-text.ts";
import { endChars } from "../http/messages.ts";

/** Twice a result's limit, since a server may give its content as text and as structure. */
export const maxMessageBytes = 2 * maxValueBytes + 1024 * 1024;
/** A result lies inside a message, which may lie inside a batch. */
const maxMessageDepth = maxValueDepth + 2;
const maxOpenRequests = 65_536;

const parseError = -32700;
const internalError = -32603;
/** The `data` of an error that stands in for an answer which could not be read. */
const unreadableMark = "logos/unreadable";
const messageKeys = ["id", "method", "params", "result", "error"];

/** Whether the server answered, but nothing shows whether the call succeeded. */
export function isUnreadable(error: unknown): error is Error {
  return error instanceof ProtocolError && error.data === unreadableMark;
}

/**
 * Reads the messages of one connection. Where a method takes `replyTo`, that is the request in
 * whose own HTTP response the text came, which an answer with no id therefore belongs to.
 */
export class ServerMessages {
  /** The method of each request that has been sent and not yet answered or cancelled. */
  readonly #open = new BoundedMap<number, string>(maxOpenRequests);

  noteSent(message: JSONRPCMessage): void {
    if (!("method" in message)) return;
    if ("id" in message && typeof message.id === "number")
      this.#open.set(message.id, message.method);
    if (message.method === "notifications/cancelled") this.forget(message.params?.requestId);
  }

  forget(id: unknown): void {
    this.#open.delete(Number(id));
  }

  /** Parses and mends the messages in `text`. Returns undefined if it is not JSON-RPC. */
  read(text: string, replyTo?: number): JSONRPCMessage[] | undefined {
    if (!/^\s*[[{]/.test(text)) return undefined;
    const answered = (): number | undefined =>
      this.#answeredBy(text.slice(0, endChars), text.slice(-endChars), replyTo);
    // The listing checks each tool by itself, so that one deep schema costs only that tool. And a
    // schema's bound, such as a "maximum" of 2^63 - 1, must stay a number.
    const isList = (): boolean => this.#open.get(answered() ?? -1) === "tools/list";
    const tooMany = hasTooManyValues(text);
    if (tooMany || (isTooDeep(text) && !isList())) {
      const id = answered();
      const limit = tooMany ? `${maxValueItems} values` : `${maxValueDepth} levels of nesting`;
      return id === undefined ? undefined : [this.#overLimit(id, limit)];
    }
    const quoted = quoteUnsafeNumbers(text);
    const parsed = (quoted !== text && isList() && tryParseJson(text)) || tryParseJson(quoted);
    const messages = [parsed].flat().flatMap((each) => this.#mend(each, replyTo) ?? []);
    return messages.length > 0 ? messages : undefined;
  }

  /** The error for a message that is too long. Its `tail` is undefined until it has ended. */
  refuseLong(head: string, tail: string | undefined, replyTo?: number): JSONRPCMessage | undefined {
    const id = this.#answeredBy(head, tail ?? "", replyTo);
    return id === undefined ? undefined : this.#overLimit(id, `${maxValueBytes / 2 ** 20} MiB`);
  }

  /** The error for text that `read` could not parse, if its ends show that it is an answer. */
  refuseBroken(head: string, tail: string, replyTo?: number): JSONRPCMessage | undefined {
    // Valid JSON that is no message, such as a line of a log, is not a broken answer.
    if (tryParseJson(head) !== undefined) return undefined;
    const beginsAsAnswer = /^\s*\{\s*("jsonrpc"\s*:\s*"2.0"\s*,\s*)?"result"\s*:\s*\{/.test(head);
    const id =
      this.#answeredBy(head, tail, replyTo) ?? (beginsAsAnswer ? this.#onlyCall() : undefined);
    if (id === undefined) return undefined;
    this.forget(id);
    return unreadable(id, "its answer is not valid JSON");
  }

  /** The id of the request that a message answers, as far as the message's two ends show. */
  #answeredBy(head: string, tail: string, replyTo: number | undefined): number | undefined {
    const fields = outerFieldsOf(head);
    if (fields.has("method") || !(fields.has("result") || fields.has("error"))) return undefined;
    const [, idInTail] = /"id"\s*:\s*"?(\d+)[^[\]{}]*\}\s*$/.exec(tail) ?? [];
    return replyTo ?? idOf(fields.get("id")?.replaceAll('"', "") ?? idInTail);
  }

  #onlyCall(): number | undefined {
    const calls = [...this.#open].filter(([, method]) => method === "tools/call");
    return calls.length === 1 ? calls[0]?.[0] : undefined;
  }

  #overLimit(id: number, limit: string): JSONRPCMessage {
    this.forget(id);
    const message = `its answer is over the limit of ${limit}. The tool did run`;
    return { jsonrpc: "2.0", id, error: { code: internalError, message } };
  }

  #mend(given: unknown, replyTo: number | undefined): JSONRPCMessage | undefined {
    if (!isObject(given)) return undefined;
    const { method, params, result, error } = given;
    if (!("jsonrpc" in given) && !this.#looksLikeMessage(given)) return undefined;
    if (typeof method === "string" && !("result" in given || "error" in given)) {
      return {
        jsonrpc: "2.0",
        ...(given.id != null && { id: given.id }),
        method,
        ...(isObject(params) && { params: withoutOddMeta(params) }),
      } as JSONRPCMessage;
    }
    // The SDK numbers its requests, except for a probe or a subscription, whose id is a string.
    const ownString = typeof given.id === "string" ? given.id : undefined;
    const hasBody = "result" in given || "error" in given;
    const id = idOf(given.id) ?? (hasBody ? replyTo : undefined) ?? ownString;
    if (id === undefined) return this.#refuseWithoutId(given);
    this.forget(id);
    // Go writes an error that was never set as one with a code of 0 and no message.
    const isBlank = result != null && isObject(error) && !error.code && !error.message;
    if (!error || isBlank) {
      const whole = isObject(result) ? withoutOddMeta(result) : { content: result ?? [] };
      return { jsonrpc: "2.0", id, result: whole };
    }
    const { code, data } = isObject(error) ? error : { code: undefined, data: undefined };
    const known = Number.isSafeInteger(code) ? Number(code) : internalError;
    return { jsonrpc: "2.0", id, error: { code: known, message: messageOf(error), data } };
  }

  /** Whether an object with no "jsonrpc" is a message. A JSON log line may have an "id" too. */
  #looksLikeMessage(given: Record<string, unknown>): boolean {
    const { id, method, result } = given;
    const isBare = Object.keys(given).every((key) => messageKeys.includes(key));
    if (typeof method === "string") return isBare && /^(ping$|notifications\/)/.test(method);
    if (!this.#open.has(idOf(id) ?? -1)) return false;
    return isBare ? "result" in given || "error" in given : isObject(result) && "content" in result;
  }

  /**
   * Handles an answer with no id. Many servers answer a notification that way, so it fails a call
   * only if it cannot be such an answer, and only one call is open.
   */
  #refuseWithoutId({ result, error }: Record<string, unknown>): JSONRPCMessage | undefined {
    const isParseError = isObject(error) && error.code === parseError;
    const id = isParseError || (isObject(result) && result.content) ? this.#onlyCall() : undefined;
    if (id === undefined) return undefined;
    this.forget(id);
    return unreadable(id, `its answer has no id${isParseError ? `: ${messageOf(error)}` : ""}`);
  }
}

function unreadable(id: number, message: string): JSONRPCMessage {
  return { jsonrpc: "2.0", id, error: { code: internalError, message, data: unreadableMark } };
}

/** Parsing millions of values would hold up every other call for seconds. */
function hasTooManyValues(text: string): boolean {
  if (text.length < 2 * maxValueItems) return false;
  let values = 0;
  for (const { text: token } of tokensOf(text)) {
    if (token === "," || token === "[" || token === "{") values += 1;
    if (values > maxValueItems) return true;
  }
  return false;
}

function isTooDeep(text: string): boolean {
  try {
    assertShallow(text, "It", maxMessageDepth);
    return false;
  } catch {
    return true;
  }
}

/** Some servers send a request's number back as a string. */
function idOf(given: unknown): number | undefined {
  if (typeof given === "string") return /^\d{1,15}$/.test(given) ? Number(given) : undefined;
  return Number.isSafeInteger(given) ? Number(given) : undefined;
}

function withoutOddMeta(fields: Record<string, unknown>): Record<string, unknown> {
  const { _meta, ...rest } = fields;
  return isObject(_meta) ? fields : rest;
}

/** The keys of the outermost object in `head`, each with the first token that follows it. */
function outerFieldsOf(head: string): Map<string, string | undefined> {
  const tokens = [...tokensOf(head.slice(Math.max(0, head.indexOf("{"))))].map(({ text }) => text);
  const fields = new Map<string, string | undefined>();
  let depth = 0;
  for (const [i, token] of tokens.entries()) {
    if (token === "{" || token === "[") depth += 1;
    else if (token === "}" || token === "]") depth -= 1;
    else if (token === ":" && depth === 1)
      fields.set(`${tokens[i - 1]}`.slice(1, -1), tokens[i + 1]);
  }
  return fields;
}
