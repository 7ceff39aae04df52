// What a `read` tool gets as `ctx.state`. A view is frozen JSON, except that a proxy stands for each
// wide list or object that is chunked, so that reading one row does not copy the others.
import type { Json } from "../../protocol/json.ts";
import {
  type Chunked,
  type ChunkedJson,
  ChunkedList,
  isChunked,
  isIndex,
  maxPlainWidth,
} from "./chunked.ts";

/** Node prints a proxy's target, and not what its traps give, unless the target has this method. */
export const inspectHook = Symbol.for("nodejs.util.inspect.custom");

export function shallowCopyOfThis(this: object): object {
  return Array.isArray(this) ? [...this] : { ...this };
}

/** These methods of a list may visit every item, which is far quicker without a proxy between. */
const scanningMethods = new Set<string | symbol>([
  ...["every", "filter", "find", "findIndex", "findLast", "findLastIndex", "flat", "flatMap"],
  ...["forEach", "includes", "indexOf", "join", "lastIndexOf", "map", "reduce", "reduceRight"],
  ...["some", "concat", "toReversed", "toSorted", "toSpliced", "with", Symbol.iterator],
]);

/** The newest view of each container. That of a wide one becomes plain once it has been scanned. */
const views = new WeakMap<Chunked, Json>();

export function viewOf(value: ChunkedJson): Json {
  if (!isChunked(value)) return value;
  const known = views.get(value);
  const view = value.size > maxPlainWidth ? (known ?? proxyOf(value)) : narrowView(value, known);
  views.set(value, view as Json);
  return view as Json;
}

/** Keeps the view that is `known`, unless a proxy within it has since given way to plain JSON. */
function narrowView(chunked: Chunked, known: Json | undefined): unknown {
  const view = chunked.map(viewOf);
  const before = known && Object.values(known);
  const isSame = before && Object.values(view).every((child, i) => child === before[i]);
  return isSame ? known : Object.freeze(view);
}

/**
 * Reads by key go to the chunks, until there have been as many as there are keys. Anything else
 * first fills the proxy's target and freezes it, and the target then answers as a frozen value does.
 */
function proxyOf(chunked: Chunked): object {
  const isList = chunked instanceof ChunkedList;
  const target = (isList ? [] : {}) as Record<string | symbol, unknown>;
  target[inspectHook] = shallowCopyOfThis;
  let isFilled = false;
  let reads = 0;
  const filled = (): typeof target => {
    if (isFilled) return target;
    isFilled = true;
    delete target[inspectHook];
    if (isList) for (const item of chunked.map(viewOf)) (target as unknown as Json[]).push(item);
    else chunked.map(viewOf, target as Record<string, Json>);
    views.set(chunked, target as Json);
    return Object.freeze(target);
  };
  const own = (key: string | symbol): ChunkedJson | undefined => {
    if (typeof key === "symbol") return undefined;
    if (isList && key === "length") return chunked.size;
    return isList && !isIndex(key) ? undefined : chunked.get(key);
  };
  return new Proxy(target, {
    get(_, key) {
      if (isList && scanningMethods.has(key)) return (target[key] as () => unknown).bind(filled());
      if (++reads > chunked.size) filled();
      const value = isFilled ? undefined : own(key);
      return value === undefined ? target[key] : viewOf(value);
    },
    has: (_, key) => key in target || own(key) !== undefined,
    getOwnPropertyDescriptor(_, key) {
      if (isFilled || (isList && key === "length"))
        return Reflect.getOwnPropertyDescriptor(filled(), key);
      const value = own(key);
      if (value === undefined) return undefined;
      return { value: viewOf(value), writable: false, enumerable: true, configurable: true };
    },
    ownKeys: () => Reflect.ownKeys(filled()),
    isExtensible: () => Reflect.isExtensible(filled()),
    preventExtensions: () => Reflect.preventExtensions(filled()),
    setPrototypeOf: (_, prototype) => Reflect.setPrototypeOf(filled(), prototype),
    defineProperty: (_, key, descriptor) => !!Object.defineProperty(filled(), key, descriptor),
    deleteProperty: (_, key) => delete filled()[key],
    set(_, key, value) {
      filled()[key] = value;
      return true;
    },
  });
}
