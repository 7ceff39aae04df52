import { LogosError } from "../../../protocol/errors.ts";
import type { ServerAddress } from "../link.ts";

/** Throws for an address or a header that `fetch` would refuse with an error that quotes it. */
export function assertValidAddress({ url, headers }: ServerAddress): void {
  if (!URL.canParse(url) || !/^https?:\/\/[^/?#@]+([/?#]|$)/i.test(url))
    throw new LogosError(
      "bad_config",
      'Its "url" must be like http://127.0.0.1:3000/mcp. Put any password in "headers".',
    );
  const invalid = Object.keys(headers).find((name) =>
    /[^\t\x20-\x7e]/.test(headers[name]?.trim() ?? ""),
  );
  if (invalid)
    throw new LogosError("bad_config", `Its header ${invalid} has a character that is not ASCII.`);
}
