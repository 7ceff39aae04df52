import { LogosError, messageOf } from "../protocol/errors.ts";
import { refuseNewer } from "./format.ts";
import type { Entry } from "./transcript.ts";

/** Strings, so that brackets inside them are passed over; comment lines; and brackets. */
const tokens = /"[^"\\\r\n]*(?:\\.[^"\\\r\n]*)*"|^[ \t]*(?:\/\/|#).*|[{}]/gm;
/** What may stand between entries, as in a file that was saved as an array or joined from two. */
const filler = /^(?:[\s,[\]\ufeff\p{Cc}]|(?<![^\r\n \t])(?:\/\/|#).*)*/u;

/**
 * Reads every entry of a mirror, however it has been laid out since, or throws. Only the commit
 * that the file ends in the middle of is left out, and its lines are counted.
 */
export function parseMirror(text: string): { entries: Entry[]; droppedLines: number } {
  const entries: Entry[] = [];
  const refuse = (offset: number, cause: string): never => {
    const line = text.slice(0, offset).split(/\r\n?|\n/).length;
    throw new LogosError("bad_transcript", `Line ${line} is not an entry: ${cause}.`);
  };
  /** The offset of the first thing from `from` on that is not filler. */
  const skip = (from: number, to: number): number =>
    from + (filler.exec(text.slice(from, to))?.[0].length ?? 0);
  let [end, start, depth] = [0, 0, 0];
  for (const { 0: token, index } of text.matchAll(tokens)) {
    if (token === "{" && depth++ === 0) {
      start = index;
      if (skip(end, start) < start) refuse(skip(end, start), "it is not an object");
    } else if (token === "}" && depth > 0 && --depth === 0) {
      end = index + 1;
      try {
        entries.push(JSON.parse(text.slice(start, end)));
      } catch (error) {
        refuse(start, messageOf(error));
      }
      if (entries.length === 1) refuseNewer(entries[0], "It");
    }
  }
  const rest = skip(end, text.length);
  const tail = text.slice(rest).trimEnd();
  // Only one line can be torn. More than that is damage, which may hide whole entries.
  if (tail && (entries.length === 0 || !tail.startsWith("{") || /[\r\n]/.test(tail)))
    refuse(rest, depth > 0 && tail.startsWith("{") ? "it does not end" : "it is not an object");
  let droppedLines = tail ? 1 : 0;
  for (; entries.at(-1)?.more; droppedLines += 1) entries.pop();
  return { entries, droppedLines };
}
