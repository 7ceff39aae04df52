import { isUtf8 } from "node:buffer";

import msgpackr = require("msgpackr");

import { LogosError, messageOf } from "../errors.ts";
import { jsonLine } from "../json.ts";
import type { Message } from "../messages.ts";
import { measureJson, measureMsgpack } from "./measure.ts";
import { toMessage } from "./validate.ts";

export type WireEncoding = "msgpack" | "json";

export const maxFrameBytes = 64 * 1024 * 1024;

export function frameTooLarge(): LogosError {
  return new LogosError("too_large", `The frame is over ${maxFrameBytes / 2 ** 20} MiB.`);
}

// Use plain MessagePack, with no extension that another language's decoder would not know.
const packr = new msgpackr.Packr({
  useRecords: false,
  variableMapSize: true,
  int64AsType: "number",
  skipValues: [undefined],
  // Otherwise msgpackr would call the value under the key "toJSON" in an object that also has
  // "constructor".
  useToJSON: false,
} as msgpackr.Options);

/** A message and its encoded bytes, cached so that no message is encoded twice. */
export class Frame {
  readonly message: Message;
  readonly receivedBytes: number;
  readonly #bytes: Partial<Record<WireEncoding, Buffer>> = {};

  constructor(message: Message, receivedBytes = 0) {
    this.message = message;
    this.receivedBytes = receivedBytes;
  }

  /** Throws `bad_message` or `too_large` for anything that is not a well-formed message. */
  static decode(bytes: Buffer, encoding: WireEncoding): Frame {
    try {
      // JSON's bytes are not kept: a line break between its tokens would split an NDJSON line.
      if (encoding === "json") return new Frame(toMessage(parseJson(bytes)), bytes.length);
      const frame = new Frame(toMessage(parseMsgpack(bytes)), bytes.length);
      frame.#bytes.msgpack = bytes;
      return frame;
    } catch (error) {
      if (error instanceof LogosError) throw error;
      throw new LogosError("bad_message", `The frame cannot be read: ${messageOf(error)}.`);
    }
  }

  /** Decodes a frame from another machine, or returns undefined if it is malformed. */
  static tryDecode(bytes: Buffer): Frame | undefined {
    try {
      return Frame.decode(bytes, "msgpack");
    } catch {
      return undefined;
    }
  }

  bytes(encoding: WireEncoding): Buffer {
    this.#bytes[encoding] ??=
      encoding === "json" ? Buffer.from(jsonLine(this.message)) : packr.pack(this.message);
    return this.#bytes[encoding];
  }
}

/**
 * Decodes MessagePack. Without its optional native addon, msgpackr drops a byte order mark from the
 * start of a long string, such as a file's text. Each string that would lose its mark is given a
 * second one first.
 */
function parseMsgpack(bytes: Buffer): unknown {
  const parts: Buffer[] = [];
  let done = 0;
  measureMsgpack(bytes, (tagAt, start, end) => {
    const text = bytes.toString("utf8", start, end);
    if (packr.unpack(bytes.subarray(tagAt, end)) === text) return;
    parts.push(bytes.subarray(done, tagAt), packr.pack(`\ufeff${text}`));
    done = end;
  });
  return packr.unpack(done > 0 ? Buffer.concat([...parts, bytes.subarray(done)]) : bytes);
}

function parseJson(bytes: Buffer): unknown {
  if (!isUtf8(bytes)) throw new Error("it is not UTF-8");
  measureJson(bytes);
  return portable(JSON.parse(bytes.toString()));
}

/**
 * Handles the three things that JSON can express and MessagePack cannot. An infinite number and the
 * key "__proto__" are refused, and a lone surrogate is replaced.
 */
function portable(value: unknown): unknown {
  if (typeof value === "string") return value.toWellFormed();
  if (typeof value === "number" && !Number.isFinite(value)) throw new Error("a number is too big");
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(portable);
  const fields: Record<string, unknown> = {};
  for (const [key, child] of Object.entries(value)) {
    if (key === "__proto__") throw new Error('it has the key "__proto__"');
    fields[key.toWellFormed()] = portable(child);
  }
  return fields;
}
