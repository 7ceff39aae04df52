// A list in a draft. It is kept as a few pieces, each a range of the committed list or some items
// of its own, so that `shift`, `unshift` and `splice` do not visit the items that they move.
import { type Json, maxValueItems } from "../../protocol/json.ts";
import type { Path } from "../chart/patch.ts";
import { type ChunkedList, isIndex, type Key, widthOf } from "./chunked.ts";
import { type DraftContext, DraftNode, type PatchRecorder } from "./draft-node.ts";
import { countChanges, editsBetween, type ListEdit } from "./list-edits.ts";
import { inspectHook, shallowCopyOfThis } from "./view.ts";

type Base = Json[] | ChunkedList;
/** An index in the committed list, a value that the tool put here, or undefined for a hole. */
type Slot = number | { value: unknown } | undefined;
type Range = { from: number; length: number };
type Piece = Range | Slot[];

/** Finding an item takes a pass over the pieces, so more than this many are joined into one. */
const maxPieces = 128;
/** More items than this are not passed to a function as its arguments, which could fill the stack. */
const maxSpreadItems = 1000;

/** Every write is trapped, so all the proxies can share one target. */
const target = Object.assign([], { [inspectHook]: shallowCopyOfThis });

export class ListNode extends DraftNode<Base> {
  #length: number;
  #pieces: Piece[];

  constructor(context: DraftContext, base: Base, parent?: DraftNode, key?: Key) {
    super(context, target, base, parent, key);
    this.#length = widthOf(base);
    this.#pieces = [{ from: 0, length: this.#length }];
  }

  get(_: object, key: string | symbol): unknown {
    this.assertOpen();
    if (key === "length") return this.#length;
    if (typeof key === "string" && isIndex(key)) return this.#read(this.#slotAt(Number(key)));
    if (key === "shift") return () => this.#splice([0, 1])[0];
    if (key === "splice") return (...args: unknown[]) => this.#splice(args);
    if (key !== "unshift") return Reflect.get(Array.prototype, key, this.proxy);
    return (...items: unknown[]) => {
      this.#splice([0, 0, ...items]);
      return this.#length;
    };
  }

  set(_: object, key: string | symbol, value: unknown): boolean {
    this.assertOpen();
    if (key === "length") this.#resize(Number(value));
    else if (typeof key === "string" && isIndex(key)) {
      const index = Number(key);
      if (index > this.#length) this.#resize(index);
      this.#replace(index, index < this.#length ? 1 : 0, [{ value }]);
    } else throw new TypeError(`A list in ctx.state cannot have the key "${String(key)}"`);
    return true;
  }

  deleteProperty(_: object, key: string | symbol): boolean {
    if (this.#slotOf(key) !== undefined) this.#replace(Number(key), 1, [undefined]);
    return key !== "length";
  }

  has(_: object, key: string | symbol): boolean {
    return this.#slotOf(key) !== undefined || key in Array.prototype;
  }

  ownKeys(): string[] {
    this.assertOpen();
    return [...this.#slots().flatMap((slot, i) => (slot === undefined ? [] : `${i}`)), "length"];
  }

  getOwnPropertyDescriptor(_: object, key: string | symbol): PropertyDescriptor | undefined {
    const slot = this.#slotOf(key);
    if (key === "length") return { value: this.#length, writable: true };
    if (slot === undefined) return undefined;
    const value = typeof slot === "number" ? this.peekBase(slot) : slot.value;
    return { value, writable: true, enumerable: true, configurable: true };
  }

  recordChanges(recorder: PatchRecorder, path: Path): void {
    if (!this.isChanged) return;
    const edits = this.#editsTo(this.#pieces);
    if (this.#recordEdits(recorder, path, edits)) return;
    const items = this.#slots().map((slot, i) => recorder.copy([...path, i], this.#read(slot)));
    recorder.patches.push(["=", path, items]);
  }

  recordReplacement(recorder: PatchRecorder, path: Path, value: object): boolean {
    if (!Array.isArray(value) || value.length > maxValueItems) return false;
    const slots = Array.from(value, (item): Slot => ({ value: item }));
    return this.#recordEdits(recorder, path, this.#editsTo([slots]));
  }

  /** The committed items that are still in their slots are in order, so only the gaps are compared. */
  #editsTo(pieces: Piece[]): ListEdit[] {
    const edits: ListEdit[] = [];
    let next = 0;
    let written: unknown[] = [];
    const closeGap = (end: number): void => {
      const [from, count] = [next, end - next];
      if (written.length > 0) {
        const old = Array.from({ length: count }, (_, i) => this.peekBase(from + i));
        for (const edit of editsBetween(old, written, from)) edits.push(edit);
        written = [];
      } else if (count > 0) edits.push({ type: "remove", from, count });
    };
    const keep = (from: number, count: number): void => {
      closeGap(from);
      edits.push({ type: "keep", from, count });
      next = from + count;
    };
    for (const piece of pieces) {
      if (!Array.isArray(piece)) keep(piece.from, piece.length);
      else {
        for (const slot of piece) {
          if (typeof slot === "number") keep(slot, 1);
          else written.push(slot?.value ?? null);
        }
      }
    }
    closeGap(widthOf(this.base));
    return edits;
  }

  /** Returns false, and records nothing, if the list would take less room whole. */
  #recordEdits(recorder: PatchRecorder, path: Path, edits: ListEdit[]): boolean {
    if (this.isWholeSmaller(path, countChanges(edits), keptBy(edits))) return false;
    const changed = this.changedChildren.toSorted((a, b) => Number(b.key) - Number(a.key));
    let index = 0;
    for (const edit of edits) {
      if (edit.type === "add") recorder.add([...path, index++], edit.value);
      else if (edit.type === "replace")
        this.recordChild(recorder, [...path, index++], edit.from, edit.value);
      else if (edit.type === "remove")
        for (let i = edit.count - 1; i >= 0; i -= 1) recorder.remove([...path, index + i]);
      else {
        while (Number(changed.at(-1)?.key) < edit.from + edit.count) {
          const child = changed.pop() as DraftNode;
          const offset = Number(child.key) - edit.from;
          if (offset >= 0) child.recordChanges(recorder, [...path, index + offset]);
        }
        index += edit.count;
      }
    }
    return true;
  }

  #read(slot: Slot): unknown {
    return typeof slot === "number" ? this.readBase(slot) : slot?.value;
  }

  #slotOf(key: string | symbol): Slot {
    this.assertOpen();
    return typeof key === "string" && isIndex(key) ? this.#slotAt(Number(key)) : undefined;
  }

  #slotAt(index: number): Slot {
    let offset = index;
    for (const piece of this.#pieces) {
      if (offset < piece.length) return Array.isArray(piece) ? piece[offset] : piece.from + offset;
      offset -= piece.length;
    }
    return undefined;
  }

  #slots(): Slot[] {
    const slots: Slot[] = [];
    for (const piece of this.#pieces) {
      for (let i = 0; i < piece.length; i += 1)
        slots.push(Array.isArray(piece) ? piece[i] : piece.from + i);
    }
    return slots;
  }

  /** Does what `Array.prototype.splice` does with these arguments. */
  #splice(args: unknown[]): unknown[] {
    this.assertOpen();
    const within = (value: number, most: number): number => Math.min(Math.max(value, 0), most);
    const [given = 0, wanted = args.length === 1 ? Infinity : 0] = args
      .slice(0, 2)
      .map((arg) => Math.trunc(Number(arg)) || 0);
    const start = within(given < 0 ? this.#length + given : given, this.#length);
    const count = within(wanted, this.#length - start);
    const removed: unknown[] = new Array(count);
    for (let i = 0; i < count; i += 1) {
      const slot = this.#slotAt(start + i);
      if (slot !== undefined) removed[i] = this.#read(slot);
    }
    const added = args.slice(2).map((value) => ({ value }));
    this.#replace(start, count, added);
    return removed;
  }

  #resize(length: number): void {
    const growth = length - this.#length;
    if (!Number.isInteger(length) || length < 0 || growth > maxValueItems)
      throw new RangeError("Invalid array length");
    if (growth < 0) this.#replace(length, -growth, []);
    if (growth > 0) this.#replace(this.#length, 0, Array.from({ length: growth }));
  }

  #replace(start: number, count: number, added: Slot[]): void {
    this.markChanged();
    this.#length += added.length - count;
    let offset = start;
    for (const piece of added.length > maxSpreadItems ? [] : this.#pieces) {
      if (Array.isArray(piece) && offset >= 0 && offset + count <= piece.length) {
        piece.splice(offset, count, ...added);
        return;
      }
      offset -= piece.length;
    }
    const [before, after] = [this.#slice(0, start), this.#slice(start + count, Infinity)];
    this.#pieces = added.length > 0 ? [...before, added, ...after] : [...before, ...after];
    if (this.#pieces.length > maxPieces) this.#pieces = [this.#slots()];
  }

  #slice(start: number, end: number): Piece[] {
    const pieces: Piece[] = [];
    let offset = 0;
    for (const piece of this.#pieces) {
      const [from, to] = [Math.max(start - offset, 0), Math.min(end - offset, piece.length)];
      offset += piece.length;
      if (from >= to) continue;
      if (to - from === piece.length) pieces.push(piece);
      else if (Array.isArray(piece)) pieces.push(piece.slice(from, to));
      else pieces.push({ from: piece.from + from, length: to - from });
    }
    return pieces;
  }
}

function* keptBy(edits: ListEdit[]): Iterable<number> {
  for (const edit of edits)
    if (edit.type === "keep") for (let i = 0; i < edit.count; i += 1) yield edit.from + i;
}
