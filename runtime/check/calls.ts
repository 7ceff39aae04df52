// Generates lists of calls, for `logos check` and for a property's made-up model. A call often takes
// its arguments from an earlier one, since calls that are drawn apart seldom touch the same thing.
import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import { isObject, type Json, type JsonObject } from "../../protocol/json.ts";
import { inputsFor } from "./inputs.ts";

export type CallableTool = { name: string; input?: JsonObject; examples: Json[] };
export type GeneratedCall = { tool: string; args: Json };

/** A call before `reuseArguments`. `back` and `field` choose the earlier call, and the field to vary. */
export type DrawnCall = {
  tool: CallableTool;
  args: Json;
  reuse: "none" | "all" | "all but one";
  back: number;
  field: number;
};

const inputs = new WeakMap<CallableTool, fc.Arbitrary<Json>>();

export function callTo(tools: CallableTool[]): fc.Arbitrary<DrawnCall> {
  return fc.oneof(
    ...tools.map((tool) =>
      fc.record({
        tool: fc.constant(tool),
        args: argumentsFor(tool),
        reuse: fc.constantFrom("none", "none", "all", "all but one", "all but one"),
        back: fc.constantFrom(0, 0, 0, 1, 2, 3),
        field: fc.nat(11),
      }),
    ),
  );
}

export function reuseArguments(drawn: DrawnCall[]): GeneratedCall[] {
  const made: DrawnCall[] = [];
  for (const call of drawn) {
    const earlier = made.at(-1 - (call.back % Math.max(made.length, 1)));
    made.push(earlier && call.reuse !== "none" ? { ...call, args: reused(call, earlier) } : call);
  }
  return made.map(({ tool, args }) => ({ tool: tool.name, args }));
}

function argumentsFor(tool: CallableTool): fc.Arbitrary<Json> {
  const { input = {}, examples } = tool;
  const known = inputs.get(tool);
  if (known) return known;
  const generated = inputsFor(input);
  const all = examples.length > 0 ? fc.oneof(fc.constantFrom(...examples), generated) : generated;
  inputs.set(tool, all);
  return all;
}

/** Copies the fields that have the same name and the same schema in both tools. */
function reused({ tool, args, reuse, field }: DrawnCall, earlier: DrawnCall): Json {
  const theirs = earlier.args;
  if (!isObject(args) || !isObject(theirs)) return args;
  const schemaOf = ({ input }: CallableTool, key: string): unknown =>
    isObject(input?.properties) ? input.properties[key] : undefined;
  const shared = Object.keys(args).filter(
    (key) =>
      Object.hasOwn(theirs, key) &&
      !isDeepStrictEqual(args[key], theirs[key]) &&
      isDeepStrictEqual(schemaOf(tool, key), schemaOf(earlier.tool, key)),
  );
  if (reuse === "all but one" && tool === earlier.tool) shared.splice(field % shared.length, 1);
  return { ...args, ...Object.fromEntries(shared.map((key) => [key, theirs[key] as Json])) };
}
