export type Due = { at: number; order: number };

/**
 * A binary heap of tasks, by time. Tasks that are due at the same time come out in the order in
 * which they went in.
 */
export class TaskQueue<Item extends Due> {
  readonly #items: Item[] = [];

  push(item: Item): void {
    const items = this.#items;
    let at = items.length;
    for (let up = (at - 1) >> 1; at > 0 && before(item, items[up] as Item); up = (at - 1) >> 1) {
      items[at] = items[up] as Item;
      at = up;
    }
    items[at] = item;
  }

  pop(): Item | undefined {
    const items = this.#items;
    const [first, last] = [items[0], items.pop()];
    if (!last || first === last) return first;
    let at = 0;
    for (let down = 1; down < items.length; down = 2 * at + 1) {
      if (before(items[down + 1] ?? last, items[down] as Item) && items[down + 1]) down += 1;
      if (before(last, items[down] as Item)) break;
      items[at] = items[down] as Item;
      at = down;
    }
    items[at] = last;
    return first;
  }
}

function before(a: Due, b: Due): boolean {
  return a.at === b.at ? a.order < b.order : a.at < b.at;
}
