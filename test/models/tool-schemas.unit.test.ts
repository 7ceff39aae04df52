import { Validator } from "@cfworker/json-schema";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { decodeArguments } from "../../actors/input-schema/for-models/decode-arguments.ts";
import { normalise } from "../../actors/input-schema/for-models/normalise.ts";

const [text, number] = [{ type: "string" }, { type: "number" }];
const object = (properties, more) => ({ type: "object", properties, ...more });
const list = (items) => ({ type: "array", items });
/**
 * Asks another library whether `schema` allows `value`. That library throws if a `$ref` dangles.
 */
const allows = (schema, value, draft = "2020-12") =>
  new Validator(structuredClone(schema), draft).validate(value).valid;

test("a union at the top keeps every branch, and says which arguments go together", () => {
  const variant = (action, more) =>
    object(
      { action: { const: action }, id: text, ...more },
      { required: ["action", "id", ...Object.keys(more)] },
    );
  const { schema } = normalise({ oneOf: [variant("read", {}), variant("close", { why: text })] });
  expect(schema).toEqual({
    ...object({ action: { anyOf: [{ const: "read" }, { const: "close" }] }, id: text, why: text }),
    required: ["action", "id"],
    description:
      'The arguments take one of these forms: { action: "read", id } or { action: "close", id, why }.',
  });
});

test.for([
  [
    "a branch",
    { anyOf: [object({ a: number }), object({ b: { $ref: "#/anyOf/0/properties/a" } })] },
  ],
  ["a renamed argument", object({ "a b": number, b: { $ref: "#/properties/a%20b" } })],
  ["a tuple", object({ a: list([number]), b: { $ref: "#/properties/a/items/0" } })],
  ["an anchor", object({ a: { ...number, $anchor: "n" }, b: { $ref: "#n" } })],
  ["an $id", object({ b: { $ref: "urn:n" } }, { $defs: { n: { ...number, $id: "urn:n" } } })],
  [
    "a place of the server's own",
    object({ b: { $ref: "#/components/n" } }, { components: { n: { type: "float" } } }),
  ],
])("a $ref into %s still finds its target", ([, input]) => {
  const { schema } = normalise(input);
  expect([allows(schema, { b: 1 }), allows(schema, { b: "one" })]).toEqual([true, false]);
});

test("a $ref to nothing is reported, and allows any value", () => {
  const dangling = [];
  const { schema } = normalise(object({ a: { $ref: "#/$defs/gone" } }), (ref) =>
    dangling.push(ref),
  );
  expect([schema, dangling]).toEqual([object({ a: {} }), ["#/$defs/gone"]]);
});

test("a tuple is spelt as draft 2020-12 and OpenAI both want it", () => {
  const { schema } = normalise(object({ to: { ...list([number, text]), additionalItems: false } }));
  expect(schema.properties.to).toEqual({ ...list({}), prefixItems: [number, text], maxItems: 2 });
});

test("unions of references are flattened once each, however they nest or loop", () => {
  const $defs = { d20: object({ a: text }, { anyOf: [{ $ref: "#/$defs/d0" }, {}] }) };
  for (let i = 0; i < 20; i += 1)
    $defs[`d${i}`] = { anyOf: Array(100).fill({ $ref: `#/$defs/d${i + 1}` }) };
  expect(normalise({ $defs, $ref: "#/$defs/d0" }).schema.properties).toEqual({ a: text });
});

test("mending never narrows a schema, leaves a plain object at the top, and is done in one go", () => {
  const key = fc.constantFrom("a", "b", "c d");
  const { top } = fc.letrec((tie) => ({
    inner: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(text, number, { const: "x" }, { $ref: "#" }, { $ref: "#/$defs/n" }),
      tie("inner").map(list),
      fc.array(tie("inner"), { minLength: 1, maxLength: 2 }).map(list),
      tie("top"),
    ),
    plain: fc
      .tuple(
        fc.dictionary(key, tie("inner"), { noNullPrototype: true }),
        fc.uniqueArray(key, { maxLength: 1 }),
      )
      .map(([properties, required]) =>
        object(properties, { required, additionalProperties: false }),
      ),
    top: fc.oneof(
      { maxDepth: 2 },
      tie("plain"),
      fc
        .tuple(
          fc.constantFrom("anyOf", "oneOf", "allOf"),
          fc.array(tie("plain"), { minLength: 1, maxLength: 3 }),
        )
        .map(([keyword, branches]) => ({ [keyword]: branches })),
    ),
  }));
  const value = fc.constantFrom("x", 1, [], [1], ["x", 1], {}, { a: 1 }, { "c d": "x" });
  const samples = fc.array(fc.dictionary(key, value, { noNullPrototype: true }), { minLength: 20 });
  let allowed = 0;
  const property = fc.property(top, samples, (shape, samples) => {
    const input = JSON.parse(JSON.stringify({ ...shape, $defs: { n: number } }));
    const { schema, shownArgs, ownArgs } = normalise(input);
    expect(Object.keys(schema).filter((each) => /Of$|\$ref/.test(each))).toEqual([]);
    expect(JSON.stringify(schema)).not.toContain('"items":[');
    expect(normalise(schema).schema).toEqual(schema);
    for (const args of samples.filter((each) => allows(input, each, "7"))) {
      allowed += 1;
      expect(allows(schema, shownArgs(args))).toBe(true);
      expect(ownArgs(shownArgs(args))).toEqual(args);
    }
  });
  fc.assert(property, { numRuns: 400, seed: 1 });
  expect(allowed).toBeGreaterThan(500);
});

describe("a string of JSON", () => {
  const decoded = (schema, value) =>
    decodeArguments({ a: value }, object({ a: schema }, { $defs: { tags: list(text) } })).a;

  test.for([
    ["a list", list(text), '["x"]', ["x"]],
    ["an object or null", { anyOf: [object({}), { type: "null" }] }, '{"b":1}', { b: 1 }],
    [
      "a described reference",
      { allOf: [{ $ref: "#/$defs/tags" }, { description: "Tags" }] },
      "[]",
      [],
    ],
    ["a list, or nothing at all", { anyOf: [{ not: {} }, list(text)] }, "[]", []],
    ["a reference to a list", { $ref: "#/$defs/tags" }, " []", []],
    [
      "a list inside a list's items",
      list(object({ b: list(number) })),
      '[{"b":"[1]"}]',
      [{ b: [1] }],
    ],
    ["a tuple's list, beside its text", list([list(number), text]), ["[1]", "[1]"], [[1], "[1]"]],
  ])("is decoded where the schema wants %s", ([, schema, value, expected]) => {
    expect(decoded(schema, value)).toEqual(expected);
  });

  test.for([
    ["allows a string too", { type: ["array", "string"] }, "[1]"],
    ["allows a string in one branch", { anyOf: [list(number), text] }, "[1]"],
    ["allows anything", {}, "[1]"],
    ["refers to nothing", { $ref: "#/$defs/gone" }, "[1]"],
    ["wants an object", object({}), "[1]"],
    ["wants a list, and it is not JSON", list(text), "[a, b]"],
  ])("is left alone where the schema %s", ([, schema, value]) => {
    expect(decoded(schema, value)).toBe(value);
  });
});
