// What `write_file` and `edit_file` put in a file, as pure functions of what it holds now. Both keep
// its encoding, its byte order mark and its line ends.
import { show } from "./folder.ts";
import {
  byteOrderMark,
  decodeText,
  type Encoding,
  encodeText,
  lineEndOf,
  withLineEnd,
  withLineEndsOf,
  withoutMark,
} from "./text-format.ts";

/** `savedAs` is for the tool's result, and is set unless the file is plain UTF-8 with LF. */
export type Contents = { bytes: Buffer; savedAs?: string };

export type EditArgs = { path: string; old: string; new: string; all?: boolean };

/** Encodes `content` in the format of the file that it replaces, if that file is text. */
export function rewritten(before: Buffer | undefined, content: string): Contents {
  const file = before && decodeText(before);
  if (!file || file.text.includes("\0")) {
    if (!before || before.includes(0)) return { bytes: Buffer.from(content) };
    // The encoding is unknown and cannot be kept, but the line ends can.
    const text = withLineEndsOf(before.toString("latin1"), content);
    return { savedAs: "utf-8", ...contentsOf(text, "utf-8") };
  }
  const lineEnd = lineEndOf(file.text);
  const text = withLineEndsOf(file.text, content);
  const marked = file.text.startsWith(byteOrderMark) ? byteOrderMark + withoutMark(text) : text;
  const contents = contentsOf(marked, file.encoding);
  return lineEnd === "\n" && text !== content ? { savedAs: "utf-8, LF", ...contents } : contents;
}

export function edited(before: Buffer, args: EditArgs): Contents {
  const file = decodeText(before);
  if (file) return contentsOf(replaced(file.text, args), file.encoding);
  // ASCII is the same bytes in nearly every encoding that has no zeros in it.
  const raw = before.toString("latin1");
  const isAscii = !/\P{ASCII}/u.test(args.old + args.new);
  if (before.includes(0) || !isAscii || maySplitCharacter(raw, args.old)) {
    const known = "UTF-8, UTF-16 or Latin-1 text";
    throw new Error(`${show(args.path)} is not ${known}, so this edit could damage it`);
  }
  return { bytes: Buffer.from(replaced(raw, args), "latin1") };
}

/** In Shift JIS, GBK and Big5, the second byte of a character may be one of ASCII's from @ to ~. */
function maySplitCharacter(raw: string, old: string): boolean {
  const beforeMatches = raw.split(old).slice(0, -1);
  return /^[@-~]/.test(old) && beforeMatches.some((piece) => /[\x80-\xff]/.test(piece.slice(-1)));
}

function replaced(text: string, { path, old, new: given, all }: EditArgs): string {
  const lineEnd = lineEndOf(text);
  // An edit of nothing but line ends is meant to change them.
  const converts =
    all &&
    /^[\r\n]+$/.test(old) &&
    /^[\r\n]+$/.test(given) &&
    old.includes("\r") !== given.includes("\r");
  // Half of a \r\n is not to be replaced, so a leading \n stands for the whole line end.
  const wanted = lineEnd === "\r\n" && !converts ? old.replace(/^\n/, lineEnd) : old;
  const pieces = text.split(wanted);
  if (pieces.length === 1) {
    const ending = text.includes("\r\n") ? "\\r\\n" : lineEnd === "\r" && "\\r";
    const hint = old.includes("\n") && ending ? `. Its lines end in ${ending}` : "";
    throw new Error(`${show(path)} does not contain that text${hint}`);
  }
  if (pieces.length > 2 && !all) {
    throw new Error(
      `${show(path)} has that text ${pieces.length - 1} times. Give more of it, or set all`,
    );
  }
  if (lineEnd === undefined && !converts) return joinedInMixed(text, pieces, old, given);
  const result = pieces.join(converts ? given : withLineEnd(given, lineEnd));
  if (lineEnd === "\r\n" && !converts && /(?<!\r)\n|\r(?!\n)/.test(result))
    throw new Error(`the lines of ${show(path)} end in \\r\\n, and this edit would split one`);
  return result;
}

/** In a file with mixed line ends, new lines end as the line does in which they are put. */
function joinedInMixed(text: string, pieces: string[], old: string, given: string): string {
  // An edit that spans a lone \n has spelt out the line ends that it wants.
  const isExact = /[^\r]\n/.test(old);
  const lastNewline = text.lastIndexOf("\n");
  let [matchEnd, newline] = [0, -1];
  const parts = pieces.map((piece, index) => {
    if (index === pieces.length - 1) return piece;
    matchEnd += piece.length + old.length;
    if (newline < matchEnd - 1) newline = text.indexOf("\n", matchEnd - 1);
    if (newline < 0) newline = text.length;
    const endsInCrlf = text[newline < text.length ? newline - 1 : lastNewline - 1] === "\r";
    const added = endsInCrlf && !isExact ? withLineEnd(given, "\r\n") : given;
    // Half of a \r\n is not to be replaced, so a leading \n stands for the whole line end.
    if (!old.startsWith("\n") || !piece.endsWith("\r")) return piece + added;
    return piece.slice(0, -1) + added.replace(/^\n/, "\r\n");
  });
  return parts.join("");
}

function contentsOf(text: string, encoding: Encoding): Contents {
  const bytes = encodeText(text, encoding);
  const mixed = text.includes("\r") && lineEndOf(text) === undefined && "mixed line ends";
  const lineEnd = mixed || { "\r\n": "CRLF", "\r": "CR" }[lineEndOf(text) ?? ""];
  const traits = [text.startsWith(byteOrderMark) && "BOM", lineEnd].filter(Boolean);
  if (encoding === "utf-8" && traits.length === 0) return { bytes };
  return { bytes, savedAs: [encoding, ...traits].join(", ") };
}
