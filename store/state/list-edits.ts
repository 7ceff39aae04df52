// Works out the edits that turn one list into another. A draft uses this on the parts of a list
// that a tool has written, so that an item which has only changed its index is not stored again.

/** The edits are in the order of the list. `from` is an index in the old list. */
export type ListEdit =
  | { type: "keep" | "remove"; from: number; count: number }
  | { type: "replace"; from: number; value: unknown }
  | { type: "add"; value: unknown };

const maxShortString = 64;
/** How many numbers or short strings cost as much to store as one edit of any other kind. */
const shortValuesPerEdit = 16;

export function countChanges(edits: ListEdit[]): number {
  let count = 0;
  for (const edit of edits)
    if (edit.type !== "keep") count += edit.type === "remove" ? edit.count : 1;
  return count;
}

/** Items are compared by identity. `offset` is the index in the old list at which `before` begins. */
export function editsBetween(before: unknown[], after: unknown[], offset: number): ListEdit[] {
  if (before.length !== after.length) return align(before, after, offset);
  // Replacements are preferred, since adding or removing an item counts as writing the whole list.
  let cost = 0;
  const inPlace = after.map((value, i): ListEdit => {
    if (value === before[i]) return { type: "keep", from: offset + i, count: 1 };
    const isShort =
      typeof value === "string" ? value.length <= maxShortString : typeof value !== "object";
    cost += isShort ? 1 / shortValuesPerEdit : 1;
    return { type: "replace", from: offset + i, value };
  });
  if (cost <= 2) return inPlace;
  const aligned = align(before, after, offset);
  return cost <= countChanges(aligned) ? inPlace : aligned;
}

/** Where the lists differ, skips an item in the one that will sooner match the other again. */
function align(before: unknown[], after: unknown[], offset: number): ListEdit[] {
  const edits: ListEdit[] = [];
  const [distanceInBefore, distanceInAfter] = [distanceIn(before), distanceIn(after)];
  let [i, j] = [0, 0];
  const choose = (): ListEdit["type"] => {
    if (i === before.length) return "add";
    if (j === after.length) return "remove";
    if (before[i] === after[j]) return "keep";
    const [toRemove, toAdd] = [distanceInBefore(after[j], i), distanceInAfter(before[i], j)];
    const surplus = before.length - i - (after.length - j);
    if (toRemove <= surplus) return "remove";
    if (toAdd <= -surplus) return "add";
    return toRemove === toAdd ? "replace" : toRemove < toAdd ? "remove" : "add";
  };
  while (i < before.length || j < after.length) {
    const [type, from, last] = [choose(), offset + i, edits.at(-1)];
    if (type === "add" || type === "replace") edits.push({ type, from, value: after[j] });
    else if (last?.type === type) last.count += 1;
    else edits.push({ type, from, count: 1 });
    if (type !== "add") i += 1;
    if (type !== "remove") j += 1;
  }
  return edits;
}

/** Returns a function that says how far past `from` a value next occurs. `from` must never go down. */
function distanceIn(items: unknown[]): (value: unknown, from: number) => number {
  const first = new Map<unknown, number>();
  const next = new Int32Array(items.length);
  for (let i = items.length - 1; i >= 0; i -= 1) {
    next[i] = first.get(items[i]) ?? -1;
    first.set(items[i], i);
  }
  return (value, from) => {
    let at = first.get(value) ?? -1;
    while (at >= 0 && at < from) at = next[at] as number;
    first.set(value, at);
    return at < 0 ? Infinity : at - from;
  };
}
