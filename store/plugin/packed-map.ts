// A map that a plugin's snapshot stores as one sorted string, and that is searched in that form. A
// start thus does not parse an item for each session that the plugin has served. Changes are kept in
// an ordinary map, in front of the string.

/** Each row is "KEY RANK VALUE,". The rows are sorted by key, and `RANK` is the item's place in the map. */
export type Packed = { count: number; rows: string };

/** No value may have a space or a comma in it. */
export function pack(items: [key: string, value: string | number][]): Packed {
  const rows = items.map(([key, value], rank) => `${encode(key)} ${rank} ${value},`);
  // A space sorts before every character of an encoded key, so this is also the order of the keys.
  return { count: rows.length, rows: rows.sort().join("") };
}

export class PackedMap<Value> {
  /** The items that have been set since the map was packed. */
  readonly changed: Map<string, Value>;
  readonly #packed: Packed;
  readonly #parse: (value: string, key: string) => Value;
  /** The packed keys that have since been set or deleted. */
  readonly #replaced = new Set<string>();
  /** The last search. One entry of a replay asks for the same key several times. */
  #last: { key: string; value: string | undefined } | undefined;

  constructor(
    packed: Packed | undefined,
    parse: (value: string, key: string) => Value,
    changed = new Map<string, Value>(),
  ) {
    this.#packed = packed ?? { count: 0, rows: "" };
    this.#parse = parse;
    this.changed = changed;
  }

  get size(): number {
    return this.#packed.count - this.#replaced.size + this.changed.size;
  }

  has(key: string): boolean {
    return this.changed.has(key) || this.#find(key) !== undefined;
  }

  get(key: string): Value | undefined {
    if (this.changed.has(key)) return this.changed.get(key);
    const value = this.#find(key);
    return value === undefined ? undefined : this.#parse(value, key);
  }

  set(key: string, value: Value): void {
    if (this.#find(key) !== undefined) this.#replaced.add(key);
    this.changed.set(key, value);
  }

  delete(key: string): boolean {
    if (this.#find(key) === undefined) return this.changed.delete(key);
    this.#replaced.add(key);
    return true;
  }

  /** Lists the packed items in the order that they had, and then the changed ones. */
  entries(): [string, Value][] {
    const ranked: [string, Value][] = new Array(this.#packed.count);
    for (const row of this.#packed.rows.split(",").slice(0, -1)) {
      const [encoded = "", rank, value = ""] = row.split(" ");
      const key = decodeURIComponent(encoded);
      ranked[Number(rank)] = [key, this.#parse(value, key)];
    }
    return [...ranked.filter(([key]) => !this.#replaced.has(key)), ...this.changed];
  }

  #find(key: string): string | undefined {
    if (this.#packed.count === 0 || this.#replaced.has(key)) return undefined;
    if (this.#last?.key !== key) this.#last = { key, value: this.#search(key) };
    return this.#last.value;
  }

  #search(key: string): string | undefined {
    const { rows } = this.#packed;
    const wanted = encode(key);
    for (let [low, high] = [0, rows.length]; low < high; ) {
      const start = rows.lastIndexOf(",", ((low + high) >> 1) - 1) + 1;
      const [keyEnd, end] = [rows.indexOf(" ", start), rows.indexOf(",", start)];
      const found = rows.slice(start, keyEnd);
      if (found === wanted) return rows.slice(rows.indexOf(" ", keyEnd + 1) + 1, end);
      if (found < wanted) low = end + 1;
      else high = start;
    }
    return undefined;
  }
}

function encode(key: string): string {
  return encodeURIComponent(key.toWellFormed());
}
