import { isObject } from "../../../protocol/json.ts";
import { tokensOf, tryParseJson } from "../../../protocol/text/json-text.ts";

/** No real arguments hold an exact copy of their own first kilobyte, right where a fragment begins. */
const surelyCumulativeChars = 1024;

/**
 * The text of one call's arguments, as its fragments arrive. Most servers send each fragment once,
 * but some send all the text so far in every chunk. A fragment that repeats the text so far could be
 * either, as in `{"a":` and then `{"a":1}}`, so both readings are kept until one proves to be JSON.
 */
export class ArgumentText {
  #joined = "";
  #cumulative = "";
  /** Saves `complete` from parsing a long text again for each of its fragments. */
  #endsInBrace = false;

  add(fragment: string): void {
    if (!fragment) return;
    const repeats = this.length > 0 && fragment.startsWith(this.#cumulative);
    if (repeats && this.#cumulative.length >= surelyCumulativeChars) this.#joined = "";
    this.#joined += fragment;
    this.#cumulative = repeats ? fragment : this.#cumulative + fragment;
    if (fragment.trim()) this.#endsInBrace = fragment.trimEnd().endsWith("}");
  }

  get length(): number {
    return this.#joined.length;
  }

  get complete(): boolean {
    return this.#endsInBrace && objectIn(this.text) !== undefined;
  }

  get text(): string {
    const onlyCumulativeFits = !objectIn(this.#joined) && objectIn(this.#cumulative);
    return (onlyCumulativeFits ? this.#cumulative : this.#joined).trim();
  }

  /**
   * Splits a text of the form `{…}{…}` into its objects. Any other text is returned as one item.
   */
  split(): string[] {
    const { text } = this;
    const objects: string[] = [];
    let [depth, from] = [0, 0];
    for (const token of tokensOf(text)) {
      if (token.text === "{") depth += 1;
      if (token.text !== "}" || --depth > 0) continue;
      objects.push(text.slice(from, token.start + 1).trim());
      from = token.start + 1;
    }
    return from === text.length && objects.length > 1 && objects.every(objectIn) ? objects : [text];
  }
}

export function objectIn(text: string): Record<string, unknown> | undefined {
  const value = tryParseJson(text);
  return isObject(value) ? value : undefined;
}
