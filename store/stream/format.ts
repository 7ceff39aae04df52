import { hasCode, LogosError } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";

export const formatVersion = 2;

/**
 * The error for data in a later format. Unlike damage, such data is never repaired or overwritten,
 * because a later version can still read it.
 */
export class UnknownFormat extends LogosError {
  constructor(what: string, format: unknown) {
    const found = `${what} is in format ${format}, and this version of Logos reads up to ${formatVersion}.`;
    super("bad_transcript", `${found} Upgrade Logos.`);
  }
}

/** Whether the error says that stored data are damaged, and not only in a later format. */
export function isDamage(error: unknown): boolean {
  return hasCode(error, "bad_transcript") && !(error instanceof UnknownFormat);
}

/** Whether the value is the kind of entry that a stream begins with. */
export function isHeader(value: unknown): boolean {
  return isObject(value) && (value.type === "stream" || value.type === "segment");
}

/**
 * Throws if `header` is a stream's header in a later format, whose other fields may mean anything.
 */
export function assertNotNewer(header: unknown, what: string): void {
  const format = isHeader(header) && (header as { format?: unknown }).format;
  if (typeof format === "number" && format > formatVersion) throw new UnknownFormat(what, format);
}
