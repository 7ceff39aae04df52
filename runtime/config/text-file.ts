import { readFileSync, statSync } from "node:fs";
import { messageOf, systemCode } from "../../protocol/errors.ts";

/**
 * Reads a UTF-8 or UTF-16 file, as any editor or shell may have saved it. Throws a plain error with
 * only the cause, for the caller to put in its own message.
 */
export function readText(file: string, maxBytes: number): string {
  let bytes: Buffer;
  try {
    const stats = statSync(file);
    if (stats.isDirectory()) throw new Error("it is a folder");
    if (stats.size > maxBytes) throw new Error(`it is over the limit of ${maxBytes / 2 ** 20} MiB`);
    bytes = readFileSync(file);
  } catch (error) {
    throw new Error(systemCode(error) === "ENOENT" ? "there is no such file" : messageOf(error));
  }
  // With no byte order mark, UTF-16 shows by the zero byte in its first character, which is ASCII
  // in Logos's files.
  const start = bytes.subarray(0, 2).toString("hex");
  const encoding = /^(fffe|(?!00)..00)/.test(start)
    ? "utf-16le"
    : /^(feff|00(?!00))/.test(start)
      ? "utf-16be"
      : "utf-8";
  try {
    // Streaming mode lets the file end inside a character, as a mirror that was cut off may.
    return new TextDecoder(encoding, { fatal: true }).decode(bytes, { stream: true });
  } catch {
    throw new Error(`it is not valid ${encoding.toUpperCase()}. Save it as UTF-8`);
  }
}
