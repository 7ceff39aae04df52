import fc from "fast-check";
import { expect, test } from "vitest";
import {
  assertShallow,
  parseExactJson,
  quoteUnsafeNumbers,
  tokensOf,
} from "../../protocol/text/json-text.ts";

const parse = (text) => parseExactJson(text, "It");
const texts = (text) => [...tokensOf(text)].map((token) => token.text);

test("tokens are found in text that is incomplete, and never inside a string", () => {
  expect(texts('{"a\\"[1": [-1.5e3, true, NaN, "\\\\", "b')).toEqual([
    "{",
    '"a\\"[1"',
    ":",
    "[",
    "-1.5e3",
    ",",
    ",",
    "NaN",
    ",",
    '"\\\\"',
    ",",
    '"b',
  ]);
  expect([...tokensOf(" [ 7")]).toEqual([
    { text: "[", start: 1 },
    { text: "7", start: 3 },
  ]);
  expect(texts(`"${"\\n".repeat(3_000_000)}"`)).toHaveLength(1);
});

test.for([
  ['{"id": 9007199254740993}', /number 9007199254740993, .* rounded to 9007199254740992\. Write/],
  ["[9223372036854776000]", /rounded to 9223372036854775808/],
  ["9223372036854775808", /rounded to 9223372036854776000/],
  ["0.12345678901234567890", /rounded/],
  ["1e999", /rounded to Infinity/],
  ["1e-999", /rounded to 0/],
  ['{"a": 1, "b": {"c": 1}, "\\u0061": 2}', /the key "a" twice/],
  ['"\\ud800"', /half of a surrogate pair/],
  ['{"__proto__": 1}', /"__proto__"/],
  ["[".repeat(101) + "]".repeat(101), /100 levels/],
])("%#: JSON that would be changed is refused", ([text, reason]) => {
  expect(() => parse(text)).toThrow(reason);
});

test("what is not JSON is a SyntaxError, and other spellings of a number are taken", () => {
  expect(() => parse("{a: 1}")).toThrow(SyntaxError);
  expect(parse('[1.50, 15E-1, -0, 1e21, 9007199254740992, {"a": {"a": 1}}, {"a": 2}]')).toEqual([
    ...[1.5, 1.5, 0, 1e21, 2 ** 53],
    ...[{ a: { a: 1 } }, { a: 2 }],
  ]);
});

test("any JSON with no large integer is read as JSON.parse reads it, and is left unquoted", () => {
  const plain = fc
    .json({ stringUnit: "grapheme" })
    .filter(
      (text) => !/__proto__/.test(text) && !texts(text).some((each) => /^-?\d{16,}$/.test(each)),
    );
  fc.assert(
    fc.property(plain, (text) => {
      expect(parse(text)).toEqual(JSON.parse(text));
      expect(quoteUnsafeNumbers(text)).toBe(text);
    }),
    { seed: 1 },
  );
});

test("an integer keeps its value or is refused, and keeps its digits when quoted", () => {
  const integers = fc.integer({ min: 1, max: 70 }).chain((bits) => {
    const bound = 2n ** BigInt(bits);
    return fc.bigInt(-bound, bound);
  });
  fc.assert(
    fc.property(integers, (n) => {
      const [quoted] = JSON.parse(quoteUnsafeNumbers(`[${n}]`));
      expect(BigInt(quoted)).toBe(n);
      if (typeof quoted === "number") expect(parse(`${n}`)).toBe(quoted);
      else expect(() => parse(`${n}`)).toThrow(/would be rounded/);
      if (Number.isSafeInteger(Number(n))) expect(quoted).toBe(Number(n));
    }),
    { seed: 1, numRuns: 500 },
  );
});

test("Python's NaN and Infinity are quoted, and strings and malformed numbers are not", () => {
  expect(quoteUnsafeNumbers('[NaN, -Infinity, 1e999, "NaN 9007199254740993", 1-2]')).toBe(
    '["NaN", "-Infinity", "1e999", "NaN 9007199254740993", 1-2]',
  );
});

test("depth is counted outside strings", () => {
  assertShallow('[["[[["], {"a": 1}]', "It", 2);
  expect(() => assertShallow('[{"a": [', "It", 2)).toThrow("It is over the limit of 2 levels");
});
