import fc from "fast-check";

/** Any value that JSON carries whole, with the characters that some readers take for line ends. */
export const jsonValue: fc.Arbitrary<unknown> = fc
  .oneof(
    fc.jsonValue({ stringUnit: "binary" }),
    fc.string({ unit: fc.constantFrom(..."\n\r\u0085\u2028\u2029\0é😀") }),
    fc.maxSafeInteger(),
  )
  .map((each) => JSON.stringify(each))
  .filter((text) => !text.includes("__proto__"))
  .map((text) => JSON.parse(text));
