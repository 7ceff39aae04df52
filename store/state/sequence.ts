// An immutable list, kept as a B-tree whose nodes know their sizes. A change copies only the chunks
// on one path, and the old list stays as it was. `ChunkedList` and `ChunkedObject` are built on it.

/** A leaf has `items` and a branch has `children`. `last` is the last item beneath either. */
type Chunk<T> = { size: number; last: T; items: T[]; children: Chunk<T>[] | undefined };

const maxChunkWidth = 64;

export class Sequence<T> {
  readonly #root: Chunk<T>;

  private constructor(chunks: Chunk<T>[]) {
    let level = chunks;
    while (level.length > 1) level = split(level).map(branch);
    let root = level[0] ?? leaf<T>([]);
    while (root.children?.length === 1) root = root.children[0] as Chunk<T>;
    this.#root = root;
  }

  static of<T>(items: readonly T[]): Sequence<T> {
    return new Sequence(split(items).map(leaf));
  }

  get size(): number {
    return this.#root.size;
  }

  at(index: number): T | undefined {
    if (!(index >= 0 && index < this.size)) return undefined;
    let [chunk, offset] = [this.#root, index];
    while (chunk.children) {
      const { children } = chunk;
      let nth = 0;
      for (
        chunk = children[0] as Chunk<T>;
        offset >= chunk.size;
        chunk = children[nth] as Chunk<T>
      ) {
        offset -= chunk.size;
        nth += 1;
      }
    }
    return chunk.items[offset];
  }

  /** Counts the items of which `isBefore` is true. They must all come before the others. */
  countBefore(isBefore: (item: T) => boolean): number {
    let [chunk, count] = [this.#root, 0];
    while (chunk.children) {
      const { children } = chunk;
      const nth = countLeading(children, ({ last }) => isBefore(last));
      if (nth === children.length) return count + chunk.size;
      for (let i = 0; i < nth; i += 1) count += (children[i] as Chunk<T>).size;
      chunk = children[nth] as Chunk<T>;
    }
    return count + countLeading(chunk.items, isBefore);
  }

  /** Returns a list in which `added` stand in place of the item at `index`, or before it. */
  spliced(index: number, removed: 0 | 1, ...added: T[]): Sequence<T> {
    // Chunks that shrink are not merged. An empty one is dropped, which is enough to bound them.
    const change = ({ items, children }: Chunk<T>, at: number): Chunk<T>[] => {
      if (!children) return split(items.toSpliced(at, removed, ...added)).map(leaf);
      let [nth, offset] = [0, at];
      for (; nth < children.length - 1 && offset >= (children[nth] as Chunk<T>).size; nth += 1)
        offset -= (children[nth] as Chunk<T>).size;
      const changed = change(children[nth] as Chunk<T>, offset);
      return split(children.toSpliced(nth, 1, ...changed)).map(branch);
    };
    return new Sequence(change(this.#root, index));
  }

  toArray(): T[] {
    const all: T[] = [];
    const collect = ({ items, children }: Chunk<T>): void => {
      if (children) children.forEach(collect);
      else all.push(...items);
    };
    collect(this.#root);
    return all;
  }
}

function leaf<T>(items: T[]): Chunk<T> {
  return { size: items.length, last: items.at(-1) as T, items, children: undefined };
}

function branch<T>(children: Chunk<T>[]): Chunk<T> {
  const size = children.reduce((sum, child) => sum + child.size, 0);
  return { size, last: children.at(-1)?.last as T, items: [], children };
}

/** Divides a list evenly into as few parts as will each fit in a chunk. */
function split<T>(all: readonly T[]): T[][] {
  const width = Math.ceil(all.length / Math.ceil(all.length / maxChunkWidth));
  const parts: T[][] = [];
  for (let from = 0; from < all.length; from += width) parts.push(all.slice(from, from + width));
  return parts;
}

function countLeading<T>(items: T[], isBefore: (item: T) => boolean): number {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (isBefore(items[middle] as T)) low = middle + 1;
    else high = middle;
  }
  return low;
}
