// Validates against JSON Schema that an author wrote by hand, in any draft from 4 to 2020-12.
import { dereference, type Schema, Validator } from "@cfworker/json-schema";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { ValidationResult } from "./issues.ts";

/** An error for these keywords only says that a part is wrong, and that part has its own error. */
const summaries = /^(properties|items|prefixItems|additionalItems|false|\$ref)$/;

/**
 * A `$ref` that leads nowhere is left out of `shown`, because a provider would refuse the request.
 * No value is valid in its place, since nothing says what the author meant to allow.
 */
export function adaptJsonSchema(schema: JsonObject): {
  shown: JsonObject;
  validate(value: Json): ValidationResult;
} {
  const shown = edited(schema, (part, parts) => {
    if (part.__absolute_ref__ && !(part.__absolute_ref__ in parts)) delete part.$ref;
  });
  // The validator has no dynamic references. Within one document they are the same as plain ones.
  const checked = edited(schema, (part) => {
    if (part.$dynamicAnchor) part.$anchor ??= part.$dynamicAnchor;
    if (part.$dynamicRef) part.$ref ??= part.$dynamicRef;
  });
  // The validator takes the tuples of every draft. Only draft 4's bounds need to be told apart.
  const draft = String(schema.$schema).includes("draft-04") ? "4" : "2020-12";
  const validator = new Validator(checked, draft, false);
  return { shown, validate: (value) => runValidator(validator, value) };
}

/** Returns a copy of `schema` with `edit` applied to each part. `parts` holds them all, by URI. */
function edited(schema: JsonObject, edit: (part: Schema, parts: object) => void): JsonObject {
  const copy = structuredClone(schema);
  const parts = dereference(copy);
  for (const part of Object.values(parts)) if (typeof part === "object") edit(part, parts);
  // Cloning drops the hidden fields in which `dereference` has noted where each reference leads.
  return structuredClone(copy);
}

function runValidator(validator: Validator, value: Json): ValidationResult {
  try {
    const { valid, errors } = validator.validate(value);
    if (valid) return { value };
    const precise = errors.filter(({ keyword }) => !summaries.test(keyword));
    const issues = (precise.length > 0 ? precise : errors).map(({ error, instanceLocation }) => ({
      message: error,
      path: instanceLocation.split("/").slice(1),
    }));
    return { issues };
  } catch (error) {
    const [unresolved] = /Unresolved \$ref ".*?"/.exec(String(error)) ?? [];
    if (!unresolved) throw error;
    return { issues: [{ message: `the schema cannot check this value. ${unresolved}` }] };
  }
}
