/**
 * A map with a limit on its number of items, and another on the sum of their sizes. It drops the
 * items that were set longest ago, but never the newest. `onEvict` is called with each that it drops.
 */
export class SizedMap<Key, Value> {
  readonly #limits: { items: number; size: number };
  readonly #onEvict: ((key: Key) => void) | undefined;
  readonly #items = new Map<Key, { value: Value; size: number }>();
  #size = 0;

  constructor(limits: { items: number; size: number }, onEvict?: (key: Key) => void) {
    this.#limits = limits;
    this.#onEvict = onEvict;
  }

  get(key: Key): Value | undefined {
    return this.#items.get(key)?.value;
  }

  set(key: Key, value: Value, size: number): void {
    this.take(key);
    this.#items.set(key, { value, size });
    this.#size += size;
    while (this.#isOverLimit && this.#items.size > 1) {
      const oldest = this.#items.keys().next().value as Key;
      this.take(oldest);
      this.#onEvict?.(oldest);
    }
  }

  /** Removes an item, and returns it. */
  take(key: Key): Value | undefined {
    const item = this.#items.get(key);
    this.#items.delete(key);
    this.#size -= item?.size ?? 0;
    return item?.value;
  }

  get #isOverLimit(): boolean {
    return this.#items.size > this.#limits.items || this.#size > this.#limits.size;
  }
}
