import { isDeepStrictEqual } from "node:util";
import { truncate } from "../../protocol/text/truncate.ts";

type Difference = { path: string; expected: unknown; found: unknown };

const shownChars = 200;

/**
 * Returns the innermost paths at which two values differ. With `sameKeys`, it descends only into
 * objects that have the same keys.
 */
export function differences(
  expected: unknown,
  found: unknown,
  sameKeys = false,
  path = "",
): Difference[] {
  if (isDeepStrictEqual(expected, found)) return [];
  const [a, b] = [expected, found] as [Record<string, unknown>, Record<string, unknown>];
  const nested = a && b && typeof a === "object" && typeof b === "object";
  const mustMatch = sameKeys || Array.isArray(a) || Array.isArray(b);
  const alike = nested && (!mustMatch || isDeepStrictEqual(Object.keys(a), Object.keys(b)));
  const inner = alike
    ? Object.keys({ ...a, ...b }).flatMap((key) =>
        differences(a[key], b[key], sameKeys, path ? `${path}.${key}` : key),
      )
    : [];
  return inner.length > 0 ? inner : [{ path, expected, found }];
}

export function describeDifference({ path, expected, found }: Difference): string {
  const show = (value: unknown): string => truncate(JSON.stringify(value) ?? "nothing", shownChars);
  return `${path} is ${show(found)}, and should be ${show(expected)}`;
}

/** Returns a sentence about the first difference, if there is one. */
export function firstDifference(
  expected: unknown,
  found: unknown,
  when: string,
): string | undefined {
  const [first] = differences(expected, found);
  return first && `${when}, ${describeDifference(first)}.`;
}
