import { parseExactJson, tokensOf } from "../../../protocol/text/json-text.ts";

const argumentsKey = /^"(arguments|input|args)"$/;
const maxRemembered = 1024;

/**
 * Where a server sends a call's arguments as an object, they are parsed with the rest of the event
 * and turned back into text. A 64-bit id has been rounded by then, and would pass for what the model
 * wrote. This remembers the original text of such arguments, so that the call can be refused.
 */
export class InexactArguments {
  /** The original texts, by the text that parsing turns them into. */
  readonly #originals = new Map<string, string>();

  noteIn(event: string): void {
    if (!/"(arguments|input|args)"\s*:\s*\{/.test(event)) return;
    for (const original of argumentObjectsIn(event)) {
      try {
        parseExactJson(original, "");
      } catch (error) {
        if (error instanceof SyntaxError || this.#originals.size >= maxRemembered) continue;
        this.#originals.set(JSON.stringify(JSON.parse(original)), original);
      }
    }
  }

  originalOf(input: string): string {
    return this.#originals.get(input) ?? input;
  }
}

function* argumentObjectsIn(event: string): Generator<string> {
  let [depth, from, key] = [0, 0, ""];
  for (const { text, start } of tokensOf(event)) {
    if (text === "{" && (depth > 0 || argumentsKey.test(key)) && ++depth === 1) from = start;
    if (text === "}" && depth > 0 && --depth === 0) yield event.slice(from, start + 1);
    if (text !== ":") key = text;
  }
}
