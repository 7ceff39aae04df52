/** The map is copied after this many deletions, or as many as it has items if that is more. */
const deletionsPerCopy = 4096;

/**
 * A map for items that come and go quickly, such as the calls in flight.
 *
 * Once V8 has moved a `Map` to its old generation, each table that the map outgrows stays there until
 * a full collection, and keeps its items alive. Every finished call is then copied by the garbage
 * collector, which takes a fifth of a busy caller's time. A new copy of the map is young again.
 */
export class TransientMap<Key, Value> {
  #map = new Map<Key, Value>();
  #deletions = 0;

  get size(): number {
    return this.#map.size;
  }

  has(key: Key): boolean {
    return this.#map.has(key);
  }

  get(key: Key): Value | undefined {
    return this.#map.get(key);
  }

  set(key: Key, value: Value): void {
    this.#map.set(key, value);
  }

  delete(key: Key): boolean {
    if (!this.#map.delete(key)) return false;
    this.#deletions += 1;
    if (this.#deletions >= Math.max(deletionsPerCopy, this.#map.size)) {
      this.#map = new Map(this.#map);
      this.#deletions = 0;
    }
    return true;
  }

  /** Returns the map as it is now, for a loop that does not change it. */
  view(): ReadonlyMap<Key, Value> {
    return this.#map;
  }
}
