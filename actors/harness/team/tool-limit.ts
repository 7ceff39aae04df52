/** Lists of patterns, in which `*` is any characters. A tool must match one pattern of every list. */
export type ToolLimit = string[][];

export function isWithin(limit: ToolLimit, tool: string): boolean {
  return limit.every((patterns) => patterns.some((pattern) => matches(pattern, tool)));
}

/** Each piece is taken at its first place, so no pattern takes long, as a regular expression could. */
function matches(pattern: string, name: string): boolean {
  const [start = "", ...rest] = pattern.split("*");
  const end = rest.pop();
  if (end === undefined || !name.startsWith(start)) return pattern === name;
  let at = start.length;
  for (const piece of rest) {
    const found = name.indexOf(piece, at);
    if (found < 0) return false;
    at = found + piece.length;
  }
  return name.length - end.length >= at && name.endsWith(end);
}
