// Validates a config against its zod schema, and turns zod's issues into messages that name the key
// and suggest a fix. `schema.ts` calls `validateConfig`.
import { z } from "zod";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, toJson } from "../../protocol/json.ts";
import { suggestName } from "../../protocol/text/suggest-name.ts";

export type KeyPath = PropertyKey[];
/** Returns where a key is in the config's source, such as `logos.json:3:5`. */
export type LocateKey = (path: KeyPath) => string;

type Problem = { path: KeyPath; message: string };

const maxProblemsShown = 10;

export function jsonSchemaOf(schema: z.ZodType): Record<string, unknown> {
  return z.toJSONSchema(schema, { io: "input", target: "draft-07", unrepresentable: "any" });
}

/** Throws `bad_config`, with a line for each problem. */
export function validateConfig<Output>(
  schema: z.ZodType<Output>,
  config: unknown,
  locate: LocateKey,
): Output {
  let value: unknown;
  try {
    value = toJson(config, locate([]));
  } catch (error) {
    throw new LogosError("bad_config", messageOf(error));
  }
  const parsed = schema.safeParse(value, {
    error: ({ code, input }) =>
      input === undefined && code.startsWith("invalid") ? "it is missing" : undefined,
  });
  if (parsed.success) return parsed.data;
  const shape = jsonSchemaOf(schema);
  const lines = parsed.error.issues
    .flatMap((issue) => problemsOf(issue, [], shape))
    .slice(0, maxProblemsShown)
    .map(({ path, message }) => {
      const key = path.length > 0 ? `"${path.join(".").slice(0, 200)}": ` : "";
      const cause = message.replace(/^Invalid (input|option): /, "");
      return `${locate(path)}: ${key}${cause}${cause.endsWith("?") ? "" : "."}`;
    });
  throw new LogosError("bad_config", lines.join("\n"));
}

/** Returns every key that some form of the object at this path may have. */
function keysAt(schema: unknown, [step, ...rest]: KeyPath): string[] {
  if (!isObject(schema)) return [];
  const forms = [schema.anyOf, schema.oneOf].flat().filter(isObject);
  if (forms.length > 0)
    return forms.flatMap((form) => keysAt(form, step === undefined ? [] : [step, ...rest]));
  const properties = isObject(schema.properties) ? schema.properties : {};
  if (step === undefined) return Object.keys(properties);
  return keysAt(properties[String(step)] ?? schema.items ?? schema.additionalProperties, rest);
}

/** Returns an issue's causes. Zod reports a union or a record's key only as "Invalid input". */
function problemsOf(issue: z.core.$ZodIssue, base: KeyPath, shape: unknown): Problem[] {
  const path = [...base, ...issue.path];
  const within = (issues: z.core.$ZodIssue[]): Problem[] =>
    issues.flatMap((each) => problemsOf(each, path, shape));
  if (issue.code === "unrecognized_keys") {
    return issue.keys.map((key) => ({
      path: [...path, key],
      message: `there is no such key${adviceOn(key, keysAt(shape, path))}`,
    }));
  }
  if (issue.code === "invalid_key") return within(issue.issues);
  if (issue.code !== "invalid_union" || issue.errors.length === 0) {
    return [{ path, message: issue.message.replace("Invalid discriminator value. E", "e") }];
  }
  const expected = issue.errors.map(([first]) =>
    first?.code === "invalid_type" && first.path.length === 0 ? first.expected : undefined,
  );
  // A value of `builtin` selects its forms, even if another built-in's would have fewer problems.
  const wanted = issue.errors.map((issues) => issues.flatMap(builtInsWantedBy));
  const isNamed = (issues: z.core.$ZodIssue[], i: number): boolean =>
    expected[i] === undefined && wanted[i]?.length === 0 && !issues.some(refusesBuiltIn);
  const builtIns = issue.errors.flat().some(refusesBuiltIn) ? new Set(wanted.flat()) : new Set();
  const named = builtIns.size > 0 ? issue.errors.filter(isNamed) : undefined;
  if (named?.length === 0) {
    const names = [...builtIns].map((name) => JSON.stringify(name)).join(" or ");
    return [{ path: [...path, "builtin"], message: `expected ${names}` }];
  }
  // Among the forms of the right type, the user probably meant the one with the fewest problems.
  const [meant] = (named ?? issue.errors.filter((_, i) => expected[i] === undefined))
    .map(within)
    .sort((a, b) => a.length - b.length);
  return meant ?? [{ path, message: `expected ${[...new Set(expected)].join(" or ")}` }];
}

function builtInsWantedBy(issue: z.core.$ZodIssue): unknown[] {
  return issue.code === "invalid_value" && issue.path.join() === "builtin" ? issue.values : [];
}

function refusesBuiltIn(issue: z.core.$ZodIssue): boolean {
  return issue.code === "unrecognized_keys" && issue.keys.includes("builtin");
}

function adviceOn(key: string, known: string[]): string {
  if (key === "apiKey") return '. Put the key in a variable, and name that in "apiKeyEnv"';
  if (known.includes(key)) return " in this kind of entry";
  const meant = suggestName(key, known);
  return meant ? `. Did you mean "${meant}"?` : `. The keys are ${[...new Set(known)].join(", ")}`;
}
