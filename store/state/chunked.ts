// How a plugin's state is held in memory, so that a commit does not copy a wide list or object.
// `Patcher` turns one into a `ChunkedList` or `ChunkedObject` when a patch first reaches it, and
// does the same to the containers around it. Whatever is not chunked is thus plain JSON throughout.
import type { Json, JsonObject } from "../../protocol/json.ts";
import { Sequence } from "./sequence.ts";

export type Chunked = ChunkedList | ChunkedObject;
export type ChunkedJson = Json | Chunked;
export type Container = Json[] | JsonObject | Chunked;
export type Key = string | number;

/** A list or an object is wide if it has more items or keys than this. */
export const maxPlainWidth = 256;

/** An immutable JSON list. */
export class ChunkedList {
  readonly items: Sequence<ChunkedJson>;

  constructor(items: Sequence<ChunkedJson>) {
    this.items = items;
  }

  get size(): number {
    return this.items.size;
  }

  get(key: Key): ChunkedJson | undefined {
    return this.items.at(Number(key));
  }

  with(key: Key, value: ChunkedJson): ChunkedList {
    return new ChunkedList(this.items.spliced(Number(key), 1, value));
  }

  inserting(key: Key, value: ChunkedJson): ChunkedList {
    return new ChunkedList(this.items.spliced(Number(key), 0, value));
  }

  without(key: Key): ChunkedList {
    return new ChunkedList(this.items.spliced(Number(key), 1));
  }

  /** Returns a plain list of what `convert` makes of each item. */
  map<T>(convert: (item: ChunkedJson) => T): T[] {
    return this.items.toArray().map((item) => convert(item));
  }
}

/** An object's keys are in the order of their `rank`, which need not be a whole number. */
type Field = { key: string; rank: number; value: ChunkedJson };

/** JavaScript puts the keys that are indexes first, by their numbers. They rank below this. */
const minNameRank = -(2 ** 32);

/** An immutable JSON object, whose keys are in the order that JavaScript would give them. */
export class ChunkedObject {
  readonly #byRank: Sequence<Field>;
  readonly #byKey: Sequence<Field>;
  /** This is made when the keys are listed, since each of them is then likely to be looked up. */
  #values: Map<string, ChunkedJson> | undefined;

  private constructor(byRank: Sequence<Field>, byKey: Sequence<Field>) {
    this.#byRank = byRank;
    this.#byKey = byKey;
  }

  static of(object: Record<string, ChunkedJson>): ChunkedObject {
    const fields = Object.keys(object).map(
      (key, nth): Field => ({ key, rank: rankOfIndex(key) ?? nth, value: object[key] ?? null }),
    );
    const sorted = fields.toSorted((a, b) => (a.key < b.key ? -1 : 1));
    return new ChunkedObject(Sequence.of(fields), Sequence.of(sorted));
  }

  get size(): number {
    return this.#byRank.size;
  }

  get(key: Key): ChunkedJson | undefined {
    return this.#values ? this.#values.get(String(key)) : this.#find(String(key)).field?.value;
  }

  keys(): string[] {
    if (!this.#values) {
      this.#values = new Map();
      for (const { key, value } of this.#byRank.toArray()) this.#values.set(key, value);
    }
    return [...this.#values.keys()];
  }

  keyAt(index: number): string | undefined {
    return this.#byRank.at(index)?.key;
  }

  indexOf(key: Key): number {
    const { field } = this.#find(String(key));
    return field ? this.#countBelow(field.rank) : -1;
  }

  /** A key that is new goes at `index` among the keys, or else last. */
  with(given: Key, value: ChunkedJson, index = this.size): ChunkedObject {
    const key = String(given);
    const { at, field: old } = this.#find(key);
    const rank = old?.rank ?? rankOfIndex(key) ?? this.#freeRankAt(index);
    if (rank === undefined)
      return ChunkedObject.of(this.map((each) => each)).with(key, value, index);
    const [field, removed] = [{ key, rank, value }, old ? 1 : 0] as const;
    return new ChunkedObject(
      this.#byRank.spliced(this.#countBelow(rank), removed, field),
      this.#byKey.spliced(at, removed, field),
    );
  }

  without(key: Key): ChunkedObject {
    const { at, field } = this.#find(String(key));
    if (!field) return this;
    const byRank = this.#byRank.spliced(this.#countBelow(field.rank), 1);
    return new ChunkedObject(byRank, this.#byKey.spliced(at, 1));
  }

  /** Returns a plain object of what `convert` makes of each value. */
  map<T>(convert: (value: ChunkedJson) => T, object: Record<string, T> = {}): Record<string, T> {
    for (const { key, value } of this.#byRank.toArray()) object[key] = convert(value);
    return object;
  }

  #find(key: string): { at: number; field: Field | undefined } {
    const at = this.#byKey.countBefore((field) => field.key < key);
    const field = this.#byKey.at(at);
    return { at, field: field?.key === key ? field : undefined };
  }

  #countBelow(rank: number): number {
    return this.#byRank.countBefore((field) => field.rank < rank);
  }

  /** Returns undefined if no number is left between the ranks on either side. */
  #freeRankAt(index: number): number | undefined {
    const firstName = this.#countBelow(minNameRank);
    const at = Math.min(Math.max(index, firstName), this.size);
    const before = at > firstName ? this.#byRank.at(at - 1)?.rank : undefined;
    const after = this.#byRank.at(at)?.rank;
    if (before === undefined) return (after ?? 1) - 1;
    if (after === undefined) return before + 1;
    const middle = (before + after) / 2;
    return before < middle && middle < after ? middle : undefined;
  }
}

function rankOfIndex(key: string): number | undefined {
  return isIndex(key) ? Number(key) + 2 * minNameRank : undefined;
}

/** Whether JavaScript takes this key for an index of a list. */
export function isIndex(key: string): boolean {
  return /^(0|[1-9]\d{0,9})$/.test(key) && Number(key) < 2 ** 32 - 1;
}

export function isChunked(value: unknown): value is Chunked {
  return value instanceof ChunkedList || value instanceof ChunkedObject;
}

export function isContainer(value: ChunkedJson | undefined): value is Container {
  return typeof value === "object" && value !== null;
}

export function isList(value: unknown): value is Json[] | ChunkedList {
  return Array.isArray(value) || value instanceof ChunkedList;
}

export function chunk(container: Container): Chunked {
  if (isChunked(container)) return container;
  return Array.isArray(container)
    ? new ChunkedList(Sequence.of<ChunkedJson>(container))
    : ChunkedObject.of(container);
}

export function widthOf(container: Container): number {
  if (isChunked(container)) return container.size;
  return (Array.isArray(container) ? container : Object.keys(container)).length;
}

export function childOf(container: Container, key: Key): ChunkedJson | undefined {
  if (isChunked(container)) return container.get(key);
  return Object.hasOwn(container, key) ? (container as JsonObject)[key] : undefined;
}

const plainValues = new WeakMap<Chunked, Json>();

/** Returns the value as frozen JSON. That takes a pass over each chunked container, once. */
export function plainOf(value: ChunkedJson): Json {
  if (!isChunked(value)) return value;
  const plain = plainValues.get(value) ?? (Object.freeze(value.map(plainOf)) as Json);
  plainValues.set(value, plain);
  return plain;
}
