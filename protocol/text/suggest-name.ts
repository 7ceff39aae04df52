import { closest, distance } from "fastest-levenshtein";

/** The name that was probably meant, if any is close enough. */
export function suggestName(given: string, names: string[]): string | undefined {
  const plain = (name: string): string => name.toLowerCase().replace(/[\s_-]/g, "");
  const typed = plain(given.slice(0, 100));
  const best = closest(typed, names.map(plain)) ?? "";
  const close = distance(typed, best) <= Math.max(typed.length > 3 ? 2 : 1, typed.length / 3);
  return names.find((name) =>
    close ? plain(name) === best : plain(name).replace(/ms$/, "") === typed,
  );
}
