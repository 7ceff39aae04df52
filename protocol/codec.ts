import msgpackr = require("msgpackr");

import { hasCode, LogosError, messageOf } from "./errors.ts";
import { jsonLine } from "./json.ts";
import type { Message } from "./messages.ts";
import { toMessage } from "./shapes.ts";

export type Spelling = "msgpack" | "json";

export const maxFrameBytes = 64 * 1024 * 1024;

// Plain MessagePack, with no extension that another language's decoder would not know.
const packr = new msgpackr.Packr({
  useRecords: false,
  variableMapSize: true,
  int64AsType: "number",
  skipValues: [undefined],
} as msgpackr.Options);

/** A message with the bytes it has been spelled in, so that none is encoded twice. */
export class Frame {
  readonly message: Message;
  readonly #bytes: Partial<Record<Spelling, Buffer>> = {};

  constructor(message: Message) {
    this.message = message;
  }

  /** Throws `bad_message` for anything that is not a well-formed message. */
  static decode(bytes: Buffer, spelling: Spelling): Frame {
    try {
      const value = spelling === "json" ? JSON.parse(bytes.toString()) : packr.unpack(bytes);
      const frame = new Frame(toMessage(value));
      frame.#bytes[spelling] = bytes;
      return frame;
    } catch (error) {
      if (hasCode(error, "bad_message")) throw error;
      throw new LogosError("bad_message", `The frame is not ${spelling}: ${messageOf(error)}`);
    }
  }

  bytes(spelling: Spelling): Buffer {
    this.#bytes[spelling] ??=
      spelling === "json" ? Buffer.from(jsonLine(this.message)) : packr.pack(this.message);
    return this.#bytes[spelling];
  }
}
