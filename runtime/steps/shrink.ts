/**
 * Returns a part of `items` that still fails, and from which no one item can be taken. It tries to drop
 * halves, then quarters, and so on. `fails` should return false once its caller has run out of time.
 */
export async function fewestThatFail<Item>(
  items: Item[],
  fails: (part: Item[]) => Promise<boolean>,
): Promise<Item[]> {
  let kept = items;
  for (let size = kept.length; size > 0; size = size > 1 ? Math.ceil(size / 2) : 0) {
    // The last items go first, since what comes after a failure's cause seldom matters.
    for (let end = kept.length; end > 0; end -= size) {
      const rest = [...kept.slice(0, Math.max(end - size, 0)), ...kept.slice(end)];
      const wasTried = rest.length === 0 && size < items.length;
      if (!wasTried && (await fails(rest))) kept = rest;
    }
  }
  return kept;
}
