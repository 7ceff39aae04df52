import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import * as mini from "zod/mini";
import { compileSchema, compileStoredSchema } from "../../actors/input-schema/compile.ts";
import { toJson } from "../../protocol/json.ts";
import { inputsFor } from "../../runtime/check/inputs.ts";

const wrong = (found) => new Error(found);
const compile = (input) => compileSchema(input, wrong);
const parseField = async (field, v) =>
  (await (await compile(z.object({ v: field }))).parse({ v })).v;
const iso = "2027-03-04T10:00:00.000Z";
const date = new Date(iso);

describe("dates and bigints", () => {
  test("are shown as strings", async () => {
    const { schema } = await compile(
      z.object({ when: z.date().describe("When").optional(), id: z.int64().catch(1n) }),
    );
    expect(schema.properties).toEqual({
      when: { type: "string", format: "date-time", description: "When" },
      id: { type: "string", pattern: "^-?[0-9]+$", default: "1" },
    });
  });

  test.for([
    [z.date(), "2027-03-04T11:30+01:30", date],
    [z.date(), "2027-03-04 05:00:00.000400-05", date],
    [z.date(), "2028-02-29", new Date("2028-02-29T00:00:00Z")],
    [z.array(z.date().nullable()), [iso, null], [date, null]],
    [z.tuple([z.string(), z.date()], z.bigint()), [iso, iso, "1"], [iso, date, 1n]],
    [
      z.record(
        z.string(),
        z.lazy(() => z.date()),
      ),
      { a: iso },
      { a: date },
    ],
    [z.object({}).catchall(z.date().readonly()), { a: iso }, { a: date }],
    [z.union([z.date(), z.literal("now")]), "now", "now"],
    [z.union([z.date()]), iso, date],
    [z.object({ a: z.date() }).and(z.object({ a: z.date() })), { a: iso }, { a: date }],
    [
      z.union([z.object({ a: z.date(), n: z.number() }), z.object({ a: z.string() })]),
      { a: iso },
      { a: iso },
    ],
    [z.date().default(date), undefined, date],
    [z.date().transform((when) => when.getTime()), iso, date.getTime()],
    [z.date().refine(async () => true), iso, date],
    [z.preprocess((ms) => new Date(ms), z.date()), date.getTime(), date],
    [z.coerce.date(), date.getTime(), date],
    [z.int64(), "-9223372036854775807", -9223372036854775807n],
    [z.bigint(), 7, 7n],
  ])("%#: reach the tool as their own type", async ([field, given, expected]) => {
    expect(await parseField(field, given)).toEqual(expected);
  });

  test.for([
    [z.date(), "March 4, 2027", /^v: expected an ISO 8601 date/],
    [z.date(), 1804154400000, /expected an ISO 8601 date/],
    [z.date(), "2027-02-29T10:00:00Z", /the day 2027-02-29 does not exist/],
    [z.coerce.date(), "2027-02-30", /the day 2027-02-30 does not exist/],
    [z.date(), "2027-03-04T25:00:00Z", /the time 25:00:00Z does not exist/],
    [z.union([z.date(), z.number()]), "2027-03-04T10:00:00", /the time has no zone/],
    [z.date().max(new Date(0)), iso, /Too big/],
    [z.bigint(), 2 ** 60, /may have been rounded/],
    [z.bigint(), "0x10", /string of digits/],
    [z.int64(), "9223372036854775808", /Too big/],
    [z.set(z.string()), ["a"], /JSON cannot carry that type/],
    [z.instanceof(URL), "a", /JSON cannot carry that type/],
  ])("%#: are refused with the reason", async ([field, given, reason]) => {
    await expect(parseField(field, given)).rejects.toThrow(reason);
  });

  test("are decoded for zod/mini, and the author's own schema is left as it was", async () => {
    const input = mini.object({ when: mini.date() });
    expect((await compile(input)).parse({ when: iso })).toEqual({ when: date });
    expect(input.safeParse({ when: iso }).success).toBe(false);
  });

  test("are stored as strings when they are a model step's output", async () => {
    const form = z.object({ when: z.date(), ids: z.array(z.bigint()) });
    const reply = { when: iso, ids: ["9007199254740993"] };
    const { parse } = await compileStoredSchema(form, wrong);
    expect(toJson(await parse(reply), "The reply")).toEqual(reply);
  });
});

describe("the top of a schema", () => {
  const named = z.object({ when: z.date() }).meta({ id: "a/Named" });
  const tree = z.object({
    when: z.date(),
    get children() {
      return z.array(tree).optional();
    },
  });
  const namedTree = z
    .object({ when: z.date(), next: z.lazy(() => namedTree).optional() })
    .meta({ id: "Tree" });
  const other = z.object({ kind: z.literal("other"), id: z.uint64() });

  test.for([
    named,
    named.describe("Described"),
    tree,
    namedTree,
    z.lazy(() => named),
    z.union([other, named]),
    z.discriminatedUnion("kind", [other, named.extend({ kind: z.literal("named").optional() })]),
    z.intersection(named, z.object({ note: z.string().optional() })),
  ])("%#: is an object whose references lead somewhere", async (input) => {
    const { schema, parse } = await compile(input);
    expect(schema).toMatchObject({ type: "object" });
    expect(schema.$ref).toBeUndefined();
    expect(parse({ when: iso })).toEqual({ when: date });
    const refs = (each) => JSON.stringify(each).match(/"\$ref"/g);
    const asWritten = await compile(schema);
    expect(refs(asWritten.schema)).toEqual(refs(schema));
    expect(() => asWritten.parse({ when: 1 })).toThrow();
    const samples = fc.sample(inputsFor(schema), { seed: 1, numRuns: 20 });
    for (const args of samples) asWritten.parse(args);
  });

  test("has the fields of an object with an id, and decodes at every depth", async () => {
    const { $schema: _, ...shown } = (await compile(named)).schema;
    const properties = { when: { type: "string", format: "date-time" } };
    expect(shown).toEqual({ type: "object", properties, required: ["when"] });
    const deep = (when) => ({ when, children: [{ when, children: [{ when }] }] });
    expect((await compile(tree)).parse(deep(iso))).toEqual(deep(date));
  });

  test.for([z.string(), z.union([named, z.string()]), { $ref: "#" }, null])(
    "%#: is refused if it allows anything but an object",
    (input) => expect(compile(input)).rejects.toThrow(/must be z.object/),
  );
});

describe("JSON Schema", () => {
  const pair = [{ type: "string" }, { type: "integer" }];
  const withField = (v, more = {}) => compile({ type: "object", properties: { v }, ...more });

  test.for([
    ["http://json-schema.org/draft-07/schema#", { items: pair, additionalItems: false }],
    ["https://json-schema.org/draft/2019-09/schema", { items: pair, unevaluatedItems: false }],
    ["https://json-schema.org/draft/2020-12/schema", { prefixItems: pair, items: false }],
  ])("%s has its own form of tuple", async ([$schema, tuple]) => {
    const { parse } = await withField({ type: "array", ...tuple }, { $schema });
    expect(parse({ v: ["a", 1] })).toEqual({ v: ["a", 1] });
    expect(() => parse({ v: ["a", "b"] })).toThrow(/v\.1: .*Expected "integer"/);
    expect(() => parse({ v: ["a", 1, 2] })).toThrow();
  });

  test("a dynamic reference is followed, and one that dangles is hidden and lets nothing by", async () => {
    const dynamic = await withField({ $dynamicRef: "#top" }, { $dynamicAnchor: "top" });
    expect(dynamic.parse({ v: {} })).toEqual({ v: {} });
    expect(() => dynamic.parse({ v: 1 })).toThrow(/Expected "object"/);
    const dangling = await withField({ $ref: "#/$defs/gone" });
    expect(dangling.schema.properties).toEqual({ v: {} });
    expect(() => dangling.parse({ v: 1 })).toThrow(/Unresolved \$ref "#\/\$defs\/gone"/);
  });
});
