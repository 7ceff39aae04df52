import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { assertNotNewer, isHeader } from "../../stream/format.ts";
import type { Entry } from "../../stream/transcript.ts";

/** What may stand between entries, as in a file that was saved as an array or joined from two. */
const filler = /[\s,[\]\ufeff\p{Cc}]{1,4096}|(?<![^\r\n \t])(?:\/\/|#).*/uy;

/**
 * Returns every entry of a mirror, however the file has been reformatted, or throws. If the file
 * ends in the middle of a commit, that commit is left out and its lines are counted.
 */
export function parseMirror(text: string): { entries: Entry[]; droppedLines: number } {
  const entries: Entry[] = [];
  const refuse = (offset: number, cause: string): never => {
    const line = text.slice(0, offset).split(/\r\n?|\n/).length;
    throw new LogosError("bad_transcript", `Line ${line} is not an entry: ${cause}.`);
  };
  let start = skipFiller(text, 0);
  while (start < text.length) {
    if (text[start] !== "{") refuse(start, "it is not an object");
    const end = endOfObject(text, start);
    if (end === undefined) break;
    try {
      entries.push(JSON.parse(text.slice(start, end)));
    } catch (error) {
      refuse(start, messageOf(error));
    }
    if (entries.length === 1) assertReadable(entries[0]);
    start = skipFiller(text, end);
  }
  const tail = text.slice(start).trimEnd();
  // Only one line can be torn. More than that is damage, which may hide whole entries.
  if (tail && (entries.length === 0 || /[\r\n]/.test(tail))) refuse(start, "it does not end");
  let droppedLines = tail ? 1 : 0;
  for (; entries.at(-1)?.more; droppedLines += 1) entries.pop();
  return { entries, droppedLines };
}

/** Throws if the first entry shows that the file is in a later format, or that its keys were sorted. */
function assertReadable(header: object | undefined): void {
  assertNotNewer(header, "It");
  const keys = Object.keys(header ?? {});
  if (!isHeader(header) || keys.length < 2 || keys.join() !== keys.toSorted().join()) return;
  const why =
    "The order of keys is part of what the model was shown, and cannot be worked out again.";
  const message = `Its keys have been sorted, as by \`jq -S\`. ${why} Import a copy that was not sorted.`;
  throw new LogosError("bad_transcript", message);
}

function skipFiller(text: string, from: number): number {
  let at = from;
  for (filler.lastIndex = at; filler.test(text); ) at = filler.lastIndex;
  return at;
}

/**
 * Returns the offset after the object that opens at `start`, or undefined if the text ends inside
 * it.
 */
function endOfObject(text: string, start: number): number | undefined {
  let depth = 0;
  let inString = false;
  for (let at = start; at < text.length; at += 1) {
    const char = text[at];
    if (inString && char === "\\") at += 1;
    else if (char === '"') inString = !inString;
    // No JSON string contains a line end, so end the string here. An unclosed one must not swallow
    // the next lines.
    else if (char === "\n" || char === "\r") inString = false;
    else if (!inString && char === "{") depth += 1;
    else if (!inString && char === "}" && --depth === 0) return at + 1;
  }
  return undefined;
}
