import { LogosError } from "../errors.ts";

// A decoder builds whatever a frame describes, and one byte can describe a whole object. So the
// bytes are walked first, in constant memory. Both limits leave room for an envelope around the
// largest value that `toJson` lets through.
export const maxFrameDepth = 128;
export const maxFrameItems = 2 ** 21;

function tooDeep(): never {
  throw new LogosError("too_large", `The frame is nested over ${maxFrameDepth} levels deep.`);
}

function tooMany(): never {
  throw new LogosError("too_large", `The frame holds over ${maxFrameItems} values.`);
}

const [quote, backslash, comma, space, openList, closeList, openMap, closeMap] =
  Buffer.from('"\\, []{}');

/** Counts the values in JSON text. It leaves the syntax to the parser. */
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

/** Counts the values in MessagePack, and refuses any that JSON has no word for. */
export function measureMsgpack(bytes: Buffer): number {
  let at = 0;
  let items = 0;

  function take(size: number): number {
    if (at + size > bytes.length) throw new Error("it ends too soon");
    at += size;
    return bytes.readUIntBE(at - size, size);
  }

  function stringLength(tag: number): number | undefined {
    if (tag >= 0xa0 && tag <= 0xbf) return tag - 0xa0;
    return tag >= 0xd9 && tag <= 0xdb ? take(1 << (tag - 0xd9)) : undefined;
  }

  function key(): void {
    const length = stringLength(take(1));
    if (length === undefined) throw new Error("a key is not a string");
    if (length === 9 && bytes.toString("latin1", at, at + 9) === "__proto__") {
      throw new Error('it has the key "__proto__"');
    }
    at += length;
  }

  function container(count: number, keyed: boolean, depth: number): void {
    if (depth >= maxFrameDepth) tooDeep();
    for (let n = 0; n < count; n += 1) {
      if (keyed) key();
      value(depth + 1);
    }
  }

  function float(size: number): void {
    if (!Number.isFinite(size === 4 ? bytes.readFloatBE(at) : bytes.readDoubleBE(at))) {
      throw new Error("a number is not finite");
    }
    at += size;
  }

  function value(depth: number): void {
    if (++items > maxFrameItems) tooMany();
    const tag = take(1);
    const length = stringLength(tag);
    if (length !== undefined) at += length;
    else if (tag >= 0x80 && tag <= 0x9f) container(tag & 0x0f, tag < 0x90, depth);
    else if (tag >= 0xdc && tag <= 0xdf) container(take(tag % 2 ? 4 : 2), tag >= 0xde, depth);
    else if (tag >= 0xcc && tag <= 0xd3) at += 1 << (tag % 4);
    else if (tag === 0xca || tag === 0xcb) float(tag === 0xca ? 4 : 8);
    else if (tag === 0xc1 || (tag >= 0xc4 && tag <= 0xd8)) {
      throw new Error("it has binary data or an extension");
    }
  }

  value(0);
  if (at !== bytes.length) throw new Error("its length is wrong");
  return items;
}
