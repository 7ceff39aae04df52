// Reads JSON text that was written outside Logos, by a model, a server or a person. `JSON.parse`
// silently changes some values: it rounds a 64-bit id, and keeps the last of two equal keys. The
// functions here either keep such a value or refuse it.
import { LogosError } from "../errors.ts";
import { type Json, maxValueDepth, toJson } from "../json.ts";

/** A string with its quotes, a number, or one of the marks `{}[]:,`, and where it begins. */
export type Token = { text: string; start: number };

const numberLiteral = /^-?(\d+)(?:\.(\d+))?(?:e([+-]?\d+))?$/i;
const maxShownChars = 60;

/**
 * Yields the tokens of `text`, which need not be valid or complete. `true`, `false` and `null` are
 * skipped.
 */
export function* tokensOf(text: string): Generator<Token> {
  const next = /["{}[\]:,]|-?(?:\d[\d.eE+-]*|Infinity)|NaN/g;
  for (let found = next.exec(text); found; found = next.exec(text)) {
    const start = found.index;
    if (found[0] === '"') next.lastIndex = endOfString(text, start);
    yield { text: text.slice(start, next.lastIndex), start };
  }
}

/**
 * Finds the end of a string by scanning. A regular expression would overflow the stack on millions
 * of escapes.
 */
function endOfString(text: string, start: number): number {
  for (let end = text.indexOf('"', start + 1); end >= 0; end = text.indexOf('"', end + 1)) {
    let backslashes = 0;
    while (text[end - backslashes - 1] === "\\") backslashes += 1;
    if (backslashes % 2 === 0) return end + 1;
  }
  return text.length;
}

/**
 * Parses a tool's arguments, or anything else that must arrive exactly as it was written. Throws a
 * `SyntaxError` if `text` is not JSON, and a `LogosError` that begins with `what` if a value in it
 * would be changed or is over a limit.
 */
export function parseExactJson(text: string, what: string): Json {
  const refuse = (found: string): never => {
    throw new LogosError("not_json", `${what} has ${found}.`);
  };
  assertShallow(text, what, maxValueDepth);
  const parsed: unknown = JSON.parse(text);
  const keysByDepth: Set<string>[] = [];
  let lastString = "";
  for (const { text: token } of tokensOf(text)) {
    if (token === "{") keysByDepth.push(new Set());
    else if (token === "}") keysByDepth.pop();
    else if (token === ":") {
      const keys = keysByDepth.at(-1);
      if (keys?.has(lastString)) refuse(`the key ${excerpt(JSON.stringify(lastString))} twice`);
      keys?.add(lastString);
    } else if (token[0] === '"') {
      lastString = JSON.parse(token);
      if (!lastString.isWellFormed()) refuse("a string with half of a surrogate pair");
    } else if (isNumber(token) && !isExact(token)) {
      refuse(
        `the number ${excerpt(token)}, which would be rounded to ${rounded(token)}. ` +
          "Write it as a string, or with fewer digits if it is not an id",
      );
    }
  }
  return toJson(parsed, what);
}

/**
 * Makes a server's answer safe to parse. An integer that would be rounded, such as a 64-bit id,
 * becomes a string of its digits. `NaN` and `Infinity`, which Python writes though JSON has
 * neither, become strings too. A long fraction is left to be rounded.
 */
export function quoteUnsafeNumbers(text: string): string {
  if (!/\d{16}|\d[eE]\+?\d{3}|NaN|Infinity/.test(text)) return text;
  let [quoted, copiedTo] = ["", 0];
  for (const { text: token, start } of tokensOf(text)) {
    // A malformed number such as 1-2 is left for the parser to refuse.
    if (!numberLiteral.test(token) && !/^(-?Infinity|NaN)$/.test(token)) continue;
    if (Number.isFinite(Number(token)) && (!/^-?\d+$/.test(token) || isExact(token))) continue;
    quoted += `${text.slice(copiedTo, start)}"${token}"`;
    copiedTo = start + token.length;
  }
  return quoted + text.slice(copiedTo);
}

/** Parses as `JSON.parse` does, but returns undefined for text that is not JSON. */
export function tryParseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** Throws `too_large` if `text` nests too deeply, before anything recurses into it. */
export function assertShallow(text: string, what: string, maxDepth: number): void {
  let depth = 0;
  for (const { text: token } of tokensOf(text)) {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") depth -= 1;
    if (depth <= maxDepth) continue;
    const limit = `${maxDepth} levels of nesting`;
    throw new LogosError("too_large", `${what} is over the limit of ${limit}.`);
  }
}

function isNumber(token: string): boolean {
  return /^[-\dIN]/.test(token);
}

/** Whether the value of `literal` survives both printing as JSON and storing as a binary float. */
function isExact(literal: string): boolean {
  const value = Number(literal);
  if (!Number.isFinite(value) || canonical(literal) !== canonical(String(value))) return false;
  // JavaScript prints 2^63 as 9223372036854776000, which Python and Go would read as another integer.
  return !/^-?\d+$/.test(literal) || BigInt(literal) === BigInt(value);
}

/**
 * Returns what `literal` would be rounded to. JavaScript prints some large integers as they were
 * before rounding.
 */
function rounded(literal: string): string {
  const value = Number(literal);
  return String(String(value) === literal ? BigInt(value) : value);
}

/** Returns one form for equal numbers, ignoring the sign: 1.50 and 15e-1 both become "15e-1". */
function canonical(literal: string): string {
  const [, whole = "", fraction = "", exponent = "0"] = numberLiteral.exec(literal) ?? [];
  const digits = (whole + fraction).replace(/^0+/, "");
  let length = digits.length;
  while (digits[length - 1] === "0") length -= 1;
  if (length === 0) return "0";
  const scale = Number(exponent) - fraction.length + digits.length - length;
  return `${digits.slice(0, length)}e${scale}`;
}

function excerpt(text: string): string {
  return text.length > maxShownChars ? `${text.slice(0, maxShownChars)}…` : text;
}
