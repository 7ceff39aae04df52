// The router's copy of the routing table, for `RouterCore`. It decides whether a row may be added,
// numbers each change, and keeps the recent events so that a node which reconnects can be sent the
// ones that it missed.
import type { Failure } from "../../protocol/errors.ts";
import type {
  MembershipEvent,
  NodeRow,
  RegistryVersion,
  Snapshot,
} from "../../protocol/messages.ts";
import { Registry } from "../../protocol/routing/registry.ts";
import { Frame } from "../../protocol/wire/frame.ts";
import { measureJson } from "../../protocol/wire/measure.ts";

type Change = { type: "online"; node: NodeRow } | { type: "offline"; id: string };
type Size = { bytes: number; items: number };

export interface MembershipOptions {
  /**
   * The number of this router's generation, which is higher than that of every earlier router on
   * this home.
   */
  generation: number;
  /** The table as it was when the last router died. */
  inherited?: Snapshot;
  isAlive(pid: number): boolean;
}

// The whole table must fit in one frame, and a replay in half of one connection's queue.
const maxTable: Size = { bytes: 16 * 1024 * 1024, items: 1_000_000 };
const maxReplayEvents = 500;
const maxReplayBytes = 8 * 1024 * 1024;

export class Membership {
  readonly table = new Registry();
  /** The ids of the rows inherited from the last router whose nodes have not reconnected yet. */
  readonly absent = new Set<string>();
  readonly #isAlive: MembershipOptions["isAlive"];
  readonly #emit: (event: Frame) => void;
  /** The capabilities that reconnecting nodes say they were bound to, collected until `open`. */
  readonly #claimedBindings = new Map<string, string>();
  readonly #recent: Frame[] = [];
  #recentBytes = 0;
  #open = false;

  constructor({ generation, inherited, isAlive }: MembershipOptions, emit: (event: Frame) => void) {
    this.#isAlive = isAlive;
    this.#emit = emit;
    this.table.apply({ ...(inherited ?? this.table.snapshot()), generation });
    for (const { id } of this.table.nodes()) this.absent.add(id);
  }

  /** Starts this generation's events, with a snapshot. */
  open(): void {
    const gathered = this.table.snapshot();
    const claims = [...this.#claimedBindings].filter(([name, id]) =>
      this.table.node(id)?.provides.some((capability) => capability.name === name),
    );
    this.table.apply({ ...gathered, seq: 0, bindings: [...gathered.bindings, ...claims] });
    this.#open = true;
    this.#publish(this.table.snapshot());
  }

  /**
   * Returns the frames that bring a node up to date: the events that it missed, if all are still
   * kept, and then a snapshot.
   */
  eventsSince(since: RegistryVersion | undefined): Frame[] {
    if (!this.#open) return [];
    const { generation, seq } = this.table;
    let missed = 0;
    if (since?.generation === generation) missed = seq - since.seq;
    else if (since && since.generation < generation) missed = seq + 1;
    const gap = missed > 0 && missed <= this.#recent.length ? this.#recent.slice(-missed) : [];
    return [...gap, new Frame(this.table.snapshot())];
  }

  /**
   * Returns why the row must be denied, if it must. This enforces E2, that an id has one holder.
   */
  denialFor(node: NodeRow): Failure | undefined {
    const current = this.table.node(node.id);
    const contested =
      current && node.epoch <= current.epoch && node.incarnation !== current.incarnation;
    // A successor may register before the router sees the dead holder's connection close.
    if (contested && !this.hasDied(current)) {
      return { code: "id_taken", message: `The id "${node.id}" is taken.` };
    }
    const rows = [node, ...this.table.nodes().filter(({ id }) => id !== node.id)].map(sizeOf);
    const fits = (unit: keyof Size): boolean =>
      rows.reduce((sum, size) => sum + size[unit], 0) <= maxTable[unit];
    if (fits("bytes") && fits("items")) return undefined;
    const limit = `${maxTable.bytes / 2 ** 20} MiB or ${maxTable.items} values`;
    return { code: "too_large", message: `This row would take the routing table over ${limit}.` };
  }

  hasDied({ pid }: NodeRow): boolean {
    return pid !== undefined && !this.#isAlive(pid);
  }

  add(node: NodeRow, bound: string[]): void {
    this.absent.delete(node.id);
    if (!this.#open) for (const name of bound) this.#claimedBindings.set(name, node.id);
    this.#apply({ type: "online", node });
  }

  remove(id: string): void {
    this.absent.delete(id);
    this.#apply({ type: "offline", id });
  }

  #apply(change: Change): void {
    const event = { ...change, generation: this.table.generation, seq: this.table.seq + 1 };
    this.table.apply(event);
    if (this.#open) this.#publish(event);
  }

  #publish(event: MembershipEvent): void {
    const frame = new Frame(event);
    this.#recent.push(frame);
    this.#recentBytes += frame.bytes("msgpack").length;
    while (this.#recent.length > maxReplayEvents || this.#recentBytes > maxReplayBytes) {
      this.#recentBytes -= this.#recent.shift()?.bytes("msgpack").length ?? 0;
    }
    this.#emit(frame);
  }
}

/** Caches the size of each row. Rows are replaced and never mutated. */
const sizes = new WeakMap<NodeRow, Size>();

function sizeOf(node: NodeRow): Size {
  let size = sizes.get(node);
  if (!size) {
    const text = Buffer.from(JSON.stringify(node));
    size = { bytes: text.length, items: measureJson(text) };
    sizes.set(node, size);
  }
  return size;
}
