/**
 * A map that holds at most `limit` items, and drops the one that was set longest ago. `onEvict` is
 * called with each item that is dropped.
 */
export class BoundedMap<Key, Value> extends Map<Key, Value> {
  readonly #limit: number;
  readonly #onEvict: ((key: Key, value: Value) => void) | undefined;

  constructor(
    limit: number,
    entries: Iterable<[Key, Value]> = [],
    onEvict?: (key: Key, value: Value) => void,
  ) {
    super();
    this.#limit = limit;
    this.#onEvict = onEvict;
    for (const [key, value] of entries) this.set(key, value);
  }

  override set(key: Key, value: Value): this {
    this.delete(key);
    super.set(key, value);
    if (this.size <= this.#limit) return this;
    const oldest = this.entries().next().value as [Key, Value];
    this.delete(oldest[0]);
    this.#onEvict?.(...oldest);
    return this;
  }
}
