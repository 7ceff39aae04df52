// Generates the numbers and texts of `inputs.ts`. Half come from a small set, so that calls meet at the
// same keys, and half from the edges and the whole range. All are harmless, because the tools really
// run: a tool may treat any text as a path or an address, and any number as a time to wait.
import fc from "fast-check";
import type { Json } from "../../protocol/json.ts";

export type Schema = Record<string, unknown>;

const words = ["a", "b", "a", "b", "a", "c", "a b", "a.b", "é"];
const foreignWords = ["日本語", "🙂 ü", "Ωмега"];
/** A longer text might not fit in a file's name. */
const longNameChars = 120;
const longProseChars = 5000;
const longText = (chars: number): string => "long".padEnd(chars, "x");
/** The texts that would make a failure harder to read than it need be. */
export const unusualTexts = [longText(longProseChars), longText(longNameChars), ...foreignWords];
/** Only a field with one of these names is ever left empty. An empty path may mean the whole folder. */
const prose = /text|content|body|value|message|note|data|description|comment/i;
const notProse = /path|file|dir|folder|base|context/i;
const pathLike = /[/\\~]|\.\./;
const formats: Record<string, string[]> = {
  email: ["a@example.invalid", "b@example.invalid"],
  uri: ["https://example.invalid/a", "https://example.invalid/b"],
  hostname: ["example.invalid"],
  uuid: ["00000000-0000-4000-8000-00000000000a", "00000000-0000-4000-8000-00000000000b"],
  date: ["2030-01-01", "2030-06-30"],
  time: ["00:00:00", "12:30:00"],
  "date-time": ["2030-01-01T00:00:00Z", "2030-06-30T12:30:00Z"],
};

/** The words of a field's name that keep its numbers small: a wait, or something of the system's. */
const staysSmall =
  /\b(ms|millis\w*|secs?|seconds?|minutes?|delay|timeout|sleep|wait|duration|interval|pid|port|signal|fd|uid|gid|mode)\b/;
/** The words that name an amount of work or of memory. */
const amountOfWork = /\b(n|count|size|bytes|length|times|repeats?|copies|retries|attempts|depth)\b/;
const mostWork = 1000;
/** How far numbers go on a side where the schema has no bound. */
const unstatedBound = 100_000;

export function numberFor(schema: Schema, isWhole: boolean, field: string): fc.Arbitrary<Json> {
  const { minimum, maximum, exclusiveMinimum, exclusiveMaximum, multipleOf = 1 } = schema;
  const low = Number(minimum ?? exclusiveMinimum ?? -Infinity);
  const high = Number(maximum ?? exclusiveMaximum ?? Infinity);
  const step = Number(multipleOf);
  const fits = (n: number): boolean =>
    Number.isFinite(n) && n >= low && n <= high && n !== exclusiveMinimum && n !== exclusiveMaximum;
  const near = Math.ceil(Math.min(Math.max(low, 0), high) / step);
  const between = isWhole || "multipleOf" in schema ? [] : [near + 0.5, (low + high) / 2];
  const small = [...[1, 2, 3, 10, 0, -1, -2].map((n) => (near + n) * step), ...between].filter(
    fits,
  );
  const usual = fc.constantFrom(...(small.length > 0 ? small : [0]));

  const name = field.replace(/(?=[A-Z][a-z])|_/g, " ").toLowerCase();
  // zod gives every integer the largest safe one as its bound, which the author has not chosen.
  const reach = (bound: number): number => {
    const distance = Math.abs(bound / step - near);
    if (amountOfWork.test(name)) return Math.min(distance, mostWork);
    return Math.abs(bound) < Number.MAX_SAFE_INTEGER ? distance : unstatedBound;
  };
  const [first, last] = [Math.ceil(near - reach(low)), Math.floor(near + reach(high))];
  const edges = [last, first, last - 1, first + 1].map((n) => n * step).filter(fits);
  if (staysSmall.test(name) || edges.length === 0) return usual;
  const toFitting = (n: number): number => (fits(n * step) ? n * step : (edges[0] as number));
  const share = fc.integer({ min: 0, max: 1000 }).map((n) => n / 1000);
  return mixed(
    usual,
    fc.constantFrom(...edges),
    share.map((part) => toFitting(Math.round(first + part * (last - first)))),
    // Each order of magnitude is as likely as the next.
    share.map((part) => toFitting(near + Math.round(Math.max(last - near, 1) ** part))),
  );
}

export function stringFor(schema: Schema, field: string): fc.Arbitrary<Json> {
  const { format, pattern, minLength = 0, maxLength = longProseChars } = schema;
  if (typeof format === "string" && Object.hasOwn(formats, format))
    return fc.constantFrom(...(formats[format] ?? []));
  const [least, most] = [Math.min(Number(minLength), longProseChars), Number(maxLength)];
  const fitted = (texts: string[]): string[] =>
    texts.map((text) => text.padEnd(least, "x").slice(0, most).toWellFormed());
  const isProse = prose.test(field) && !notProse.test(field);
  const long = longText(isProse ? longProseChars : longNameChars);
  const unusual = fitted([...foreignWords, long, long, ...(isProse ? ["", ""] : [])]);
  if (!pattern) return mixed(fc.constantFrom(...fitted(words)), fc.constantFrom(...unusual));
  try {
    const rule = new RegExp(String(pattern));
    const made = fc.sample(fc.stringMatching(rule, { size: "xsmall" }), { seed: 0, numRuns: 60 });
    const isUsable = (text: string): boolean =>
      text.length >= Math.max(least, 1) &&
      text.length <= most &&
      rule.test(text) &&
      !pathLike.test(text);
    const usable = [...fitted(words), ...made, ...unusual].filter(isUsable);
    return mixed(fc.constantFrom(...usable.slice(0, words.length)), fc.constantFrom(...usable));
  } catch {
    // No harmless text fits the pattern, or the pattern has a part that cannot be generated.
    return fc.constantFrom(...fitted(words));
  }
}

/** Draws from `usual` half of the time. A failure's other values shrink to those where they can. */
function mixed(usual: fc.Arbitrary<Json>, ...others: fc.Arbitrary<Json>[]): fc.Arbitrary<Json> {
  return fc.oneof(
    { withCrossShrink: true },
    { arbitrary: usual, weight: others.length },
    ...others,
  );
}
