import type { Json } from "../../protocol/json.ts";
import { parseExactJson } from "../../protocol/text/json-text.ts";
import { Refusal } from "./problem.ts";

const utf8 = new TextDecoder("utf-8", { fatal: true });

/** Reads a request's body, and stops as soon as it is known to be over `maxBytes`. */
export async function readBody(request: Request, maxBytes: number): Promise<Uint8Array> {
  const assertWithin = (bytes: number): void => {
    if (bytes > maxBytes) throw new Refusal("too_large", `The body is over ${maxBytes} bytes.`);
  };
  const length = request.headers.get("content-length");
  assertWithin(Number(length));
  const chunks: Uint8Array[] = [];
  try {
    // HTTP itself ends a body at its declared length, and reading it in one piece is much faster.
    const pieces =
      length === null ? (request.body ?? []) : [new Uint8Array(await request.arrayBuffer())];
    let bytes = 0;
    for await (const piece of pieces) {
      bytes += piece.length;
      assertWithin(bytes);
      chunks.push(piece);
    }
  } catch (error) {
    throw error instanceof Refusal
      ? error
      : new Refusal("bad_usage", "The body could not be read to its end.");
  }
  return Buffer.concat(chunks);
}

/** An empty body is an empty object, so that a request with no options needs none. */
export function parseJsonBody(bytes: Uint8Array): Json {
  try {
    return bytes.length === 0 ? {} : parseExactJson(utf8.decode(bytes), "The body");
  } catch (error) {
    if (!(error instanceof SyntaxError || error instanceof TypeError)) throw error;
    throw new Refusal("not_json", `The body is not JSON in UTF-8: ${error.message.slice(0, 200)}`);
  }
}
