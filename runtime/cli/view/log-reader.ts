// Reads a log as it grows, across the renames by which `Logs` keeps it short.
import { closeSync, fstatSync, openSync, readFileSync } from "node:fs";
import { StringDecoder } from "node:string_decoder";
import { attempt } from "../../../supervision/os/attempt.ts";

const gapNote = "[some output may be missing here: it came faster than it was read]";

/** Returns a function that returns what has been written since it was last called. */
export function readerOfLog([earlier, current]: [string, string]): () => string {
  const decoder = new StringDecoder();
  // A descriptor keeps its position, even after its file has been renamed to the older one.
  let fd = attempt(() => openSync(earlier, "r"));
  return () => {
    const next = attempt(() => openSync(current, "r"));
    let text = fd === undefined ? "" : decoder.write(readFileSync(fd));
    if (next === undefined) return text;
    const same = fd !== undefined && fstatSync(fd).ino === fstatSync(next).ino;
    // The open file has been deleted, so the log has rotated at least twice.
    if (fd !== undefined && !same && fstatSync(fd).nlink === 0)
      text += `\n${gapNote}\n${decoder.write(attempt(() => readFileSync(earlier)) ?? Buffer.alloc(0))}`;
    if (fd !== undefined) closeSync(same ? next : fd);
    if (same) return text;
    fd = next;
    return text + decoder.write(readFileSync(fd));
  };
}
