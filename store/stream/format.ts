import { LogosError } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";

export const formatVersion = 1;

/**
 * The error for data in a later format. Unlike damage, such data is never repaired or overwritten,
 * because a later version can still read it.
 */
export class UnknownFormat extends LogosError {
  constructor(what: string, format: unknown) {
    const found = `${what} is in format ${format}, and this version of Logos reads ${formatVersion}.`;
    super("bad_transcript", `${found} Upgrade Logos.`);
  }
}

/**
 * Throws if `header` is a stream's header in a later format, whose other fields may mean anything.
 */
export function assertNotNewer(header: unknown, what: string): void {
  const format = isObject(header) && header.type === "stream" && header.format;
  if (typeof format === "number" && format > formatVersion) throw new UnknownFormat(what, format);
}
