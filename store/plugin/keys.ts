import type { Patch, Path } from "../chart/patch.ts";

// A key names what a call writes in its plugin. It is a path, and covers everything beneath it.

/** The key of a reversible tool that declares no `keys`. It covers every other tool key. */
export const everyToolKey = "tool";

/** The field of a plugin's state that holds its persisted chart, if it has a machine. */
export const chartKey = "$chart";

export function toolKey(name: string): string {
  return `${everyToolKey}/${name}`;
}

export function stateKey(scope: string, path: Path = []): string {
  return ["state", scope, ...path.map(encodeURIComponent)].join("/");
}

/** Returns the keys that patches write. Adding or removing an item moves the rest, so writes the list. */
export function keysOfPatches(scope: string, patches: Patch[]): string[] {
  const keys = patches.map(([op, path]) => {
    // A persisted chart counts as one key, since no part of it means anything without the rest.
    if (path[0] === chartKey) return stateKey(scope, [chartKey]);
    const resizes = op !== "=" && typeof path.at(-1) === "number";
    return stateKey(scope, resizes ? path.slice(0, -1) : path);
  });
  return [...new Set(keys)];
}

/** The fields in which an entry, or one change in it, says what it wrote. */
type Written = { scope?: string; patch?: Patch[]; inverse?: Patch[]; wrote?: string[] };
export type Writing = Written & { type: string; keys?: string[]; changes?: Written[] };

/** Returns the keys that an entry wrote, or undefined if it changed the state and does not say. */
export function keysWrittenBy(entry: Writing): string[] | undefined {
  switch (entry.type) {
    case "started":
    case "erased":
      return entry.keys ?? entry.wrote ?? [];
    case "finished":
    case "step":
      return keysOfChange(entry);
    case "migrated": {
      const lists = (entry.changes ?? []).map(keysOfChange);
      return lists.every((keys) => keys !== undefined) ? lists.flat() : undefined;
    }
    default:
      return [];
  }
}

function keysOfChange({ scope = "", patch, inverse, wrote }: Written): string[] | undefined {
  return wrote ?? (inverse ? keysOfPatches(scope, inverse) : patch ? undefined : []);
}

/** Returns the other keys that cover `key`, the shortest first. */
export function ancestorsOf(key: string): string[] {
  const ancestors: string[] = [];
  for (let end = key.indexOf("/"); end >= 0; end = key.indexOf("/", end + 1))
    ancestors.push(key.slice(0, end));
  return ancestors;
}

export function covers(outer: string, inner: string): boolean {
  return inner.startsWith(outer) && (inner.length === outer.length || inner[outer.length] === "/");
}

export function overlap(a: string, b: string): boolean {
  return covers(a, b) || covers(b, a);
}

export function isChartKey(key: string): boolean {
  return key.startsWith("state/") && key.endsWith(`/${encodeURIComponent(chartKey)}`);
}

export function describeKey(key: string): string {
  const [space, ...rest] = key.split("/");
  if (isChartKey(key)) return "its machine";
  if (space === "state") return ["state", ...rest.slice(1).map(decodeURIComponent)].join(".");
  return rest.length > 0 ? JSON.stringify(rest.join("/")) : "what the plugin keeps";
}
