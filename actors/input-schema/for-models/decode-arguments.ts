// Models often send a list or an object as a string of JSON: `{"labels": "[\"a\"]"}`. Such a string
// is decoded here, but only where the tool's schema allows no string, so that no text is changed.
import type { Json, JsonObject } from "../../../protocol/json.ts";
import { parseExactJson } from "../../../protocol/text/json-text.ts";
import { mapStrings } from "./map-strings.ts";

/** Throws `not_json` if a string that is decoded holds a value which cannot be kept exactly. */
export function decodeArguments(args: Json, input: JsonObject): Json {
  return mapStrings(args, input, /^\s*[[{]/, (text, allows) => {
    const wanted = text.trimStart()[0] === "[" ? "array" : "object";
    if (!allows(wanted) || allows("string")) return text;
    try {
      return parseExactJson(text, "An argument");
    } catch (error) {
      if (error instanceof SyntaxError) return text;
      throw error;
    }
  });
}
