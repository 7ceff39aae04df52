import fc from "fast-check";
import { expect, test } from "vitest";
import { CallAssembler } from "../actors/model/reply/call-assembler.ts";
import { checkProperty } from "./support/search.ts";

const call = fc.record({
  name: fc.constantFrom("pay", "count"),
  args: fc.dictionary(fc.constantFrom("a", "b"), fc.jsonValue({ maxDepth: 1 }), { minKeys: 1 }),
});

/** The ways in which servers differ, in any combination. */
const quirks = fc.record({
  fragmentChars: fc.integer({ min: 1, max: 40 }),
  oneIndex: fc.boolean(),
  repeatsHeader: fc.boolean(),
  cumulative: fc.boolean(),
  opening: fc.constantFrom("", "{}"),
  restates: fc.constantFrom("never", "at once", "at the end"),
});

function* piecesOf(wholes, server) {
  for (const whole of wholes) {
    yield { ...whole, input: server.cumulative ? "" : server.opening };
    const header = server.repeatsHeader ? whole : { index: whole.index, id: "", name: "" };
    for (let at = 0; at < whole.input.length; at += server.fragmentChars) {
      const input = whole.input.slice(server.cumulative ? 0 : at, at + server.fragmentChars);
      yield { ...header, input };
    }
    if (server.restates === "at once") yield whole;
  }
  if (server.restates === "at the end") yield* wholes;
}

test("however calls are cut up and repeated, those calls come out, or the reply is unclear", async () => {
  const unclearFlags = [];
  const property = fc.property(fc.array(call, { maxLength: 4 }), quirks, (calls, server) => {
    const meant = calls.map(({ name, args }, i) => ({
      id: `id${i}`,
      name,
      input: JSON.stringify(args),
    }));
    const wholes = meant.map((each, i) => ({ ...each, index: server.oneIndex ? 0 : i }));
    const assembler = new CallAssembler(["pay", "count"]);
    for (const piece of piecesOf(wholes, server)) assembler.add(piece);
    const { calls: found, unclear } = assembler.calls();
    unclearFlags.push(unclear);
    if (!unclear) expect(found).toEqual(meant);
  });
  await checkProperty(property, 1500);
  // An assembler that called every reply unclear would hold too.
  expect(unclearFlags.filter(Boolean).length).toBeLessThan(unclearFlags.length / 20);
});
