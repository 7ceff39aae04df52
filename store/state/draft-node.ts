// One list or object of a draft. A node is the handler of the proxy that the tool gets, and keeps
// the tool's writes apart from the committed value, which it never copies or changes.
import { type Json, toJson } from "../../protocol/json.ts";
import type { Patch, Path } from "../chart/patch.ts";
import {
  type ChunkedJson,
  type Container,
  childOf,
  isChunked,
  isContainer,
  type Key,
} from "./chunked.ts";
import { viewOf } from "./view.ts";

/** What the nodes of one draft share. */
export interface DraftContext {
  hasEnded: boolean;
  createNode(base: Container, parent?: DraftNode, key?: Key): DraftNode;
}

/** Up to this many patches to one container are stored without weighing them against its size. */
const maxUnweighedPatches = 16;
const bytesPerPatch = 12;

export abstract class DraftNode<Base extends Container = Container>
  implements ProxyHandler<object>
{
  readonly proxy: object;
  readonly key: Key;
  protected readonly base: Base;
  /** The children that have been written to, or that hold something that has. */
  protected readonly changedChildren: DraftNode[] = [];
  protected isChanged = false;
  readonly #context: DraftContext;
  readonly #parent: DraftNode | undefined;
  /** The nodes of the children that have been read, by their keys in `base`. */
  #children: Map<Key, DraftNode> | undefined;

  constructor(
    context: DraftContext,
    target: object,
    base: Base,
    parent?: DraftNode,
    key: Key = "",
  ) {
    this.#context = context;
    this.base = base;
    this.#parent = parent;
    this.key = key;
    this.proxy = new Proxy(target, this);
  }

  /** Records what was changed through this node's proxy, which is still where `base` was. */
  abstract recordChanges(recorder: PatchRecorder, path: Path): void;

  /** Records how `value` differs from `base`. Returns false if it should be stored whole instead. */
  abstract recordReplacement(recorder: PatchRecorder, path: Path, value: object): boolean;

  defineProperty(): never {
    throw new TypeError("Object.defineProperty() cannot be used on ctx.state");
  }

  setPrototypeOf(): never {
    throw new TypeError("Object.setPrototypeOf() cannot be used on ctx.state");
  }

  preventExtensions(): never {
    throw new TypeError("ctx.state cannot be frozen or sealed while a tool may change it");
  }

  protected assertOpen(): void {
    if (this.#context.hasEnded)
      throw new TypeError("A tool can use ctx.state only until its call has ended");
  }

  protected markChanged(): void {
    if (this.isChanged) return;
    this.isChanged = true;
    this.#parent?.changedChildren.push(this);
    this.#parent?.markChanged();
  }

  /** Returns a child of `base` as the tool sees it, which is the same proxy each time. */
  protected readBase(key: Key): unknown {
    const known = this.#children?.get(key);
    if (known) return known.proxy;
    const value = childOf(this.base, key);
    if (!isContainer(value)) return value;
    const child = this.#context.createNode(value, this, key);
    this.#children ??= new Map();
    this.#children.set(key, child);
    return child.proxy;
  }

  /** Does as `readBase` does, but gives a child that has not been read as a frozen value. */
  protected peekBase(key: Key): unknown {
    const value = this.#children?.get(key)?.proxy ?? childOf(this.base, key);
    return isChunked(value) ? viewOf(value) : value;
  }

  /** Records that `value` now stands for the child of `base` that had this key. */
  protected recordChild(recorder: PatchRecorder, path: Path, key: Key, value: unknown): void {
    recorder.replace(path, childOf(this.base, key), this.#children?.get(key), value);
  }

  /** Whether so many patches would take more room than storing again the children that were kept. */
  protected isWholeSmaller(path: Path, patchCount: number, kept: Iterable<Key>): boolean {
    if (patchCount <= maxUnweighedPatches) return false;
    let saved = patchCount * (JSON.stringify(path).length + bytesPerPatch);
    for (const key of kept) {
      const value = childOf(this.base, key);
      saved -= isChunked(value) ? Infinity : JSON.stringify(value).length;
      if (saved < 0) return false;
    }
    return true;
  }
}

/** Collects a draft's patches, and checks that their values are JSON. */
export class PatchRecorder {
  readonly patches: Patch[] = [];
  readonly #what: string;

  constructor(what: string) {
    this.#what = what;
  }

  copy(path: Path, value: unknown): Json {
    return toJson(value, [this.#what, ...path].join("."));
  }

  add(path: Path, value: unknown): void {
    this.patches.push(["+", path, this.copy(path, value)]);
  }

  remove(path: Path): void {
    this.patches.push(["-", path]);
  }

  /** `node` is that of `old`, if the tool has read it. Only then can `value` have been made from it. */
  replace(
    path: Path,
    old: ChunkedJson | undefined,
    node: DraftNode | undefined,
    value: unknown,
  ): void {
    if (value === old) return;
    if (node && value === node.proxy) node.recordChanges(this, path);
    else if (!node || !this.#replaceInParts(path, node, value))
      this.patches.push(["=", path, this.copy(path, value)]);
  }

  #replaceInParts(path: Path, node: DraftNode, value: unknown): boolean {
    if (typeof value !== "object" || value === null || "toJSON" in value) return false;
    try {
      return node.recordReplacement(this, path, value);
    } catch (error) {
      // The error should name the value that the tool assigned, and then the place within it.
      this.copy(path, value);
      throw error;
    }
  }
}
