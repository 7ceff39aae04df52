import { z } from "zod";
import { LogosError } from "../../protocol/errors.ts";

export function wholeNumber(min: number, max: number): z.ZodInt {
  const error = `expected a whole number from ${min} to ${max}`;
  return z.int({ error }).min(min, { error }).max(max, { error });
}

export function callable<F>(): z.ZodCustom<F, F> {
  return z.custom<F>((value) => typeof value === "function", "expected a function");
}

/** Validates the options of `owner`, a drill or a check. Throws `bad_usage` at the first error. */
export function checkOptions<Output>(
  schema: z.ZodType<Output>,
  given: unknown,
  owner: string,
): Output {
  const parsed = schema.safeParse(given);
  if (parsed.success) return parsed.data;
  const [{ path = [], message = "" } = {}] = parsed.error.issues;
  const what = path.length > 0 ? `"${String(path[0])}"` : "options";
  throw new LogosError(
    "bad_usage",
    `The ${owner}'s ${what}: ${message.replace("Invalid input: ", "")}.`,
  );
}
