import { closest, distance } from "fastest-levenshtein";

/** Returns the name that was probably meant, if any is close enough. */
export function suggestName(given: string, names: string[]): string | undefined {
  const normalize = (name: string): string => name.toLowerCase().replace(/[\s_-]/g, "");
  const typed = normalize(given.slice(0, 100));
  const best = closest(typed, names.map(normalize)) ?? "";
  const isClose = distance(typed, best) <= Math.max(typed.length > 3 ? 2 : 1, typed.length / 3);
  return names.find((name) =>
    isClose ? normalize(name) === best : normalize(name).replace(/ms$/, "") === typed,
  );
}
