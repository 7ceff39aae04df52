// Providers want a plain object at the top of a tool's schema, with no union or `$ref` there. This
// merges the branches of such a schema into one object that has the arguments of them all.
import { isObject, type Json, type JsonObject } from "../../../protocol/json.ts";
import { refResolver } from "./refs.ts";

interface Shape {
  /** Every schema that some branch gives a property, by its JSON text so that each is kept once. */
  properties: Map<string, Map<string, Json>>;
  required: Set<string>;
}

/** Branches that are nested deeper than this are left out, so that no schema overflows the stack. */
const maxDepth = 64;
const maxBranchNoteChars = 2000;

/** Merges the branches at the top of `root`, which must have been through `mendSchema`. */
export function flatten(root: JsonObject): JsonObject {
  const { $ref, anyOf, oneOf, allOf, not: _, enum: __, const: ___, ...flat } = root;
  if (!($ref ?? anyOf ?? oneOf ?? allOf)) return flat;
  const shapes = new Shapes(root);
  const { properties, required } = shapes.of(root, 0);
  const description = [flat.description, branchNote(shapes.branchesOf(root, 0))].filter(Boolean);
  return {
    ...flat,
    properties: Object.fromEntries(
      [...properties].map(([name, schemas]) => [name, unionOf([...schemas.values()])]),
    ),
    ...(required.size > 0 && { required: [...required] }),
    ...(description.length > 0 && { description: description.join(" ") }),
  };
}

/** Works out each schema's shape once, however many branches refer to it. */
class Shapes {
  readonly #resolve: (ref: string) => Json | undefined;
  readonly #known = new Map<JsonObject, Shape>();

  constructor(root: JsonObject) {
    this.#resolve = refResolver(root);
  }

  of(schema: JsonObject, depth: number): Shape {
    const known = this.#known.get(schema);
    if (known) return known;
    const shape = ownShapeOf(schema);
    // Store the shape before adding its parts, so that a schema which refers to itself terminates.
    this.#known.set(schema, shape);
    if (depth >= maxDepth) return shape;
    for (const part of objectsIn(this.#targetOf(schema), schema.allOf)) {
      const inner = this.of(part, depth + 1);
      addProperties(shape, inner);
      for (const name of inner.required) shape.required.add(name);
    }
    for (const branch of objectsIn(schema.then, schema.else))
      addProperties(shape, this.of(branch, depth + 1));
    for (const union of [schema.anyOf, schema.oneOf]) {
      const branches = this.#shapesIn(union, depth);
      for (const branch of branches) addProperties(shape, branch);
      for (const name of branches[0]?.required ?? [])
        if (branches.every(({ required }) => required.has(name))) shape.required.add(name);
    }
    return shape;
  }

  /** The branches of the union that `schema` is, or that it refers to. */
  branchesOf(schema: JsonObject, depth: number): Shape[] {
    const [target] = objectsIn(this.#targetOf(schema));
    const union = schema.anyOf ?? schema.oneOf;
    if (union || !target || depth >= maxDepth) return this.#shapesIn(union, depth);
    return this.branchesOf(target, depth + 1);
  }

  #shapesIn(union: Json | undefined, depth: number): Shape[] {
    return [...new Set(objectsIn(union).map((branch) => this.of(branch, depth + 1)))];
  }

  #targetOf({ $ref }: JsonObject): Json | undefined {
    return typeof $ref === "string" ? this.#resolve($ref) : undefined;
  }
}

function objectsIn(...lists: (Json | undefined)[]): JsonObject[] {
  return lists.flat().filter(isObject) as JsonObject[];
}

function ownShapeOf({ properties, required }: JsonObject): Shape {
  const entries = Object.entries(isObject(properties) ? properties : {});
  return {
    properties: new Map(
      entries.map(([name, each]) => [name, new Map([[JSON.stringify(each), each]])]),
    ),
    required: new Set(required as string[] | undefined),
  };
}

function addProperties({ properties }: Shape, from: Shape): void {
  for (const [name, schemas] of [...from.properties])
    properties.set(name, new Map([...(properties.get(name) ?? []), ...schemas]));
}

function unionOf(schemas: Json[]): Json {
  return schemas.length === 1 ? (schemas[0] as Json) : { anyOf: schemas };
}

/** Says in words which arguments go together, since the merged object no longer does. */
function branchNote(branches: Shape[]): string {
  const forms = new Set(branches.map(describeBranch));
  if (forms.size < 2) return "";
  const note = `The arguments take one of these forms: ${[...forms].join(" or ")}.`;
  return note.length > maxBranchNoteChars ? `${note.slice(0, maxBranchNoteChars)}…` : note;
}

function describeBranch({ properties, required }: Shape): string {
  const names = new Set([...properties.keys(), ...required]);
  const fields = [...names].map((name) => {
    const [only, other] = properties.get(name)?.values() ?? [];
    const values = isObject(only) && !other ? ("const" in only ? [only.const] : only.enum) : [];
    const fixed = Array.isArray(values) && values.length === 1;
    return `${name}${required.has(name) ? "" : "?"}${fixed ? `: ${JSON.stringify(values[0])}` : ""}`;
  });
  return `{ ${fields.join(", ")} }`;
}
