// Checks a frame's size and depth before it is decoded, for `Frame`. A decoder builds whatever a
// frame describes, and one byte can describe a whole object, so the bytes are first scanned in
// constant memory.
import { LogosError } from "../errors.ts";

// Both limits leave room for an envelope around the largest value that `toJson` accepts.
const maxFrameDepth = 128;
const maxFrameItems = 2 ** 21;

function tooDeep(): never {
  throw new LogosError("too_large", `The frame is nested over ${maxFrameDepth} levels deep.`);
}

function tooMany(): never {
  throw new LogosError("too_large", `The frame holds over ${maxFrameItems} values.`);
}

const [quote, backslash, comma, space, openList, closeList, openMap, closeMap, underscore] =
  Buffer.from('"\\, []{}_');

/** Counts the values in JSON text, and leaves the syntax to the parser. */
export function measureJson(bytes: Buffer): number {
  let items = 1;
  let depth = 0;
  let justOpened = false;
  for (let at = 0; at < bytes.length; at += 1) {
    const byte = bytes[at] as number;
    if (byte <= (space as number)) continue;
    const closes = byte === closeList || byte === closeMap;
    if ((byte === comma || (justOpened && !closes)) && ++items > maxFrameItems) tooMany();
    justOpened = byte === openList || byte === openMap;
    if (justOpened && ++depth > maxFrameDepth) tooDeep();
    if (closes) depth -= 1;
    if (byte !== quote) continue;
    for (at += 1; at < bytes.length && bytes[at] !== quote; ) at += bytes[at] === backslash ? 2 : 1;
  }
  return items;
}

/** Receives the offsets of each string that begins with a byte order mark. */
type OnByteOrderMark = (tagAt: number, start: number, end: number) => void;

/** Counts the values in MessagePack, and throws on any that JSON cannot express. */
export function measureMsgpack(bytes: Buffer, onByteOrderMark?: OnByteOrderMark): number {
  const scanner = new MsgpackScanner(bytes, onByteOrderMark);
  scanner.value(0);
  if (scanner.at !== bytes.length) throw new Error("its length is wrong");
  return scanner.items;
}

class MsgpackScanner {
  at = 0;
  items = 0;
  readonly #bytes: Buffer;
  readonly #onByteOrderMark: OnByteOrderMark | undefined;

  constructor(bytes: Buffer, onByteOrderMark: OnByteOrderMark | undefined) {
    this.#bytes = bytes;
    this.#onByteOrderMark = onByteOrderMark;
  }

  value(depth: number): void {
    if (++this.items > maxFrameItems) tooMany();
    const tagAt = this.at;
    const tag = this.#readUint(1);
    const length = this.#stringLength(tag);
    if (length >= 0) this.#string(tagAt, length);
    else if (tag >= 0x80 && tag <= 0x9f) this.#container(tag & 0x0f, tag < 0x90, depth);
    else if (tag >= 0xdc && tag <= 0xdf)
      this.#container(this.#readUint(tag % 2 ? 4 : 2), tag >= 0xde, depth);
    else if (tag >= 0xcc && tag <= 0xd3) this.at += 1 << (tag % 4);
    else if (tag === 0xca || tag === 0xcb) this.#float(tag === 0xca ? 4 : 8);
    else if (tag === 0xc1 || (tag >= 0xc4 && tag <= 0xd8)) {
      throw new Error("it has binary data or an extension");
    }
  }

  #readUint(size: number): number {
    const { at } = this;
    if (at + size > this.#bytes.length) throw new Error("it ends too soon");
    this.at += size;
    return size === 1 ? (this.#bytes[at] as number) : this.#bytes.readUIntBE(at, size);
  }

  /** Returns -1 if the tag is not a string's. */
  #stringLength(tag: number): number {
    if (tag >= 0xa0 && tag <= 0xbf) return tag - 0xa0;
    return tag >= 0xd9 && tag <= 0xdb ? this.#readUint(1 << (tag - 0xd9)) : -1;
  }

  #string(tagAt: number, length: number): void {
    const bytes = this.#bytes;
    const { at } = this;
    this.at += length;
    if (length >= 3 && bytes[at] === 0xef && bytes[at + 1] === 0xbb && bytes[at + 2] === 0xbf)
      this.#onByteOrderMark?.(tagAt, at, this.at);
  }

  #key(): void {
    const tagAt = this.at;
    const length = this.#stringLength(this.#readUint(1));
    const [bytes, at] = [this.#bytes, this.at];
    if (length < 0) throw new Error("a key is not a string");
    if (
      length === 9 &&
      bytes[at] === underscore &&
      bytes.toString("latin1", at, at + 9) === "__proto__"
    ) {
      throw new Error('it has the key "__proto__"');
    }
    this.#string(tagAt, length);
  }

  #container(count: number, keyed: boolean, depth: number): void {
    if (depth >= maxFrameDepth) tooDeep();
    for (let n = 0; n < count; n += 1) {
      if (keyed) this.#key();
      this.value(depth + 1);
    }
  }

  #float(size: number): void {
    const number =
      size === 4 ? this.#bytes.readFloatBE(this.at) : this.#bytes.readDoubleBE(this.at);
    if (!Number.isFinite(number)) throw new Error("a number is not finite");
    this.at += size;
  }
}
