// How a text file was saved: its encoding and its line ends. The `files` plugin's tools decode with
// this, and encode in the same way again, so that a change leaves the rest of a file as it was.
import { isUtf8 } from "node:buffer";

/** `windows-1252` is what is meant by Latin-1 in practice: the same, with a few more characters. */
export type Encoding = "utf-8" | "utf-16le" | "utf-16be" | "windows-1252";

/** A decoded file. `text` begins with the byte order mark, if the file has one. */
type TextFile = { text: string; encoding: Encoding };

export const byteOrderMark = "\ufeff";

/** The characters of the bytes 0x80 to 0x9f. Some versions of Node's own decoder get these wrong. */
const windowsExtras = "€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ";
/** Control characters, other than white space, DOS's end-of-file mark and a terminal's escape. */
const controls = new RegExp(`[^\\P{Cc}\\s${String.fromCharCode(0x1a, 0x1b)}]`, "u");
const utf8Sequence = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}/;

/** Returns undefined if the bytes are not text in any `Encoding`. */
export function decodeText(bytes: Buffer): TextFile | undefined {
  const encoding = utf16In(bytes);
  const utf16 = encoding && decodeUtf16(bytes, encoding);
  if (utf16) return utf16;
  if (isUtf8(bytes)) return { text: bytes.toString(), encoding: "utf-8" };
  const raw = bytes.toString("latin1");
  // Other scripts' encodings have long runs of high bytes, and UTF-8 that is damaged is not Latin-1.
  if (/[\x80-\xff]{4}/.test(raw) || utf8Sequence.test(raw)) return undefined;
  const text = raw.replace(/[\x80-\x9f]/g, (char) =>
    windowsExtras.charAt(char.charCodeAt(0) - 0x80),
  );
  return controls.test(text) ? undefined : { text, encoding: "windows-1252" };
}

/** With no byte order mark, UTF-16 shows by the zero that is beside each ASCII character. */
function utf16In(bytes: Buffer): Encoding | undefined {
  const start = bytes.toString("hex", 0, 2);
  if (start === "fffe" || start === "feff") return start === "fffe" ? "utf-16le" : "utf-16be";
  const sample = bytes.subarray(0, 4096);
  const zerosAt = (parity: number): number =>
    sample.filter((byte, at) => byte === 0 && at % 2 === parity).length;
  if (zerosAt(1) > sample.length / 4) return "utf-16le";
  return zerosAt(0) > sample.length / 4 ? "utf-16be" : undefined;
}

function decodeUtf16(bytes: Buffer, encoding: Encoding): TextFile | undefined {
  if (bytes.length % 2 !== 0) return undefined;
  const text = (encoding === "utf-16be" ? Buffer.from(bytes).swap16() : bytes).toString("utf16le");
  return controls.test(text) || /\p{Surrogate}/u.test(text) ? undefined : { text, encoding };
}

/** Whether the bytes are no text at all, such as an image, and not merely an unknown encoding. */
export function isBinary(bytes: Buffer): boolean {
  return bytes.includes(0) && !/^(fffe|feff|0000feff)/.test(bytes.toString("hex", 0, 4));
}

/** Throws if the encoding lacks one of the characters. */
export function encodeText(text: string, encoding: Encoding): Buffer {
  if (encoding === "utf-8") return Buffer.from(text);
  if (encoding === "utf-16le") return Buffer.from(text, "utf16le");
  if (encoding === "utf-16be") return Buffer.from(text, "utf16le").swap16();
  const raw = text.replace(/[^\p{ASCII}\xa0-\xff]/gu, (char) => {
    const index = windowsExtras.indexOf(char);
    if (index >= 0) return String.fromCharCode(0x80 + index);
    const advice = 'To convert the file, write all of it with "encoding": "utf8"';
    throw new Error(`the file is in windows-1252, which has no ${JSON.stringify(char)}. ${advice}`);
  });
  return Buffer.from(raw, "latin1");
}

/** Returns the text's line end, or undefined if it has none or several kinds. */
export function lineEndOf(text: string): string | undefined {
  const kinds = Object.entries({ "\r\n": /\r\n/, "\n": /(?<!\r)\n/, "\r": /\r(?!\n)/ });
  const [first, second] = kinds.filter(([, pattern]) => pattern.test(text));
  return second ? undefined : first?.[0];
}

export function withLineEnd(text: string, lineEnd: string | undefined): string {
  return lineEnd === undefined ? text : text.replace(/\r?\n/g, lineEnd);
}

/**
 * Returns `text` with the line ends of `original`. If those are mixed, as in a spreadsheet with a
 * cell of two lines, a line that was there keeps its end, and a new one ends as the first line
 * does.
 */
export function withLineEndsOf(original: string, text: string): string {
  const lineEnd = lineEndOf(original);
  if (lineEnd || !original.includes("\r\n") || text.includes("\r\n"))
    return withLineEnd(text, lineEnd);
  const lines = splitLines(original);
  const known = new Set(lines);
  const firstIsCrlf = lines[0]?.endsWith("\r\n");
  const ended = (line: string): string => {
    const crlf = withLineEnd(line, "\r\n");
    if (known.has(crlf) === known.has(line)) return firstIsCrlf ? crlf : line;
    return known.has(crlf) ? crlf : line;
  };
  return splitLines(text).map(ended).join("");
}

/**
 * Splits text into lines that keep their ends. A lone \r ends a line only if the text has no \n.
 */
export function splitLines(text: string): string[] {
  return text.split(text.includes("\n") ? /(?<=\n)/ : /(?<=\r)/);
}

export function withoutMark(text: string): string {
  return text.startsWith(byteOrderMark) ? text.slice(1) : text;
}
