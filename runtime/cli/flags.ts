import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { parseExactJson } from "../../protocol/text/json-text.ts";

/** Returns NaN for text that is not a number, which the options' validation then refuses. */
export function numberOf(flag: string | undefined): number | undefined {
  return flag === undefined ? undefined : Number(flag.trim() || Number.NaN);
}

export function portOf({ port }: { port?: string }): number | undefined {
  if (port === undefined) return undefined;
  if (/^\d{1,5}$/.test(port) && Number(port) <= 65_535) return Number(port);
  throw new LogosError("bad_usage", "--port takes a number up to 65535.");
}

export function positionOf(
  flag: string,
  given: string | undefined,
  session: string,
): number | undefined {
  if (given === undefined) return undefined;
  if (/^\d+$/.test(given)) return Number(given);
  throw new LogosError("bad_usage", `${flag} takes a position in \`logos log ${session}\`.`);
}

export function jsonOf(flag: string, given: string | undefined): Json | undefined {
  try {
    return given === undefined ? undefined : parseExactJson(given, flag);
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    const advice = `Quote it, as in: ${flag} '{"n": 1}'`;
    throw new LogosError("bad_usage", `${flag} is not JSON: ${error.message}. ${advice}`);
  }
}
