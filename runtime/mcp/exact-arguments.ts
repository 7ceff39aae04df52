// Keeps a client's arguments from being changed on their way to a tool. The SDK parses a message
// with `JSON.parse`, which rounds a 64-bit id. So the text is checked first, and arguments that
// would not survive are replaced by the reason, with which the gateway then refuses the call.
import { LogosError } from "../../protocol/errors.ts";
import { parseExactJson, tokensOf, tryParseJson } from "../../protocol/text/json-text.ts";

const reasonKey = "logos/inexact";

/** `text` is one JSON-RPC message or a batch. Text that is not JSON is left for the SDK to refuse. */
export function markInexactArguments(text: string): string {
  let [marked, copiedTo] = ["", 0];
  for (const [start, end] of argumentsIn(text)) {
    try {
      parseExactJson(text.slice(start, end), "The input");
    } catch (error) {
      if (!(error instanceof LogosError)) continue;
      marked += text.slice(copiedTo, start) + JSON.stringify({ [reasonKey]: error.message });
      copiedTo = end;
    }
  }
  return marked + text.slice(copiedTo);
}

/** Throws the reason, if these are arguments that `markInexactArguments` has replaced. */
export function assertExact(args: object): void {
  if (reasonKey in args)
    throw new LogosError("invalid_arguments", `${args[reasonKey]} The call did not run.`);
}

/** Where the `params.arguments` of each message begins and ends. */
function* argumentsIn(text: string): Generator<[start: number, end: number]> {
  const messageDepth = /^\s*\[/.test(text) ? 2 : 1;
  /** The last key that was read in the message, and in the object below it. */
  const keys: unknown[] = [];
  let [depth, lastToken, valueStart] = [0, "", 0];
  for (const { text: token, start } of tokensOf(text)) {
    const level = depth - messageDepth;
    if (token === ":" && (level === 0 || level === 1)) keys[level] = tryParseJson(lastToken);
    if (token === "{" || token === "[") {
      if (level === 1) valueStart = start;
      depth += 1;
    } else if (token === "}" || token === "]") {
      depth -= 1;
      if (level === 2 && keys[0] === "params" && keys[1] === "arguments")
        yield [valueStart, start + 1];
    }
    lastToken = token;
  }
}
