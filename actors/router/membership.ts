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
type Weight = { bytes: number; items: number };

export interface MembershipOptions {
  /** Higher than that of every router before it on this home. */
  generation: number;
  /** The table as it was when the last router died. */
  inherited?: Snapshot;
  isAlive(pid: number): boolean;
}

// The whole table must fit in one frame, and a replay in half of one connection's queue.
const maxTable: Weight = { bytes: 16 * 1024 * 1024, items: 1_000_000 };
const maxReplayEvents = 500;
const maxReplayBytes = 8 * 1024 * 1024;

/** One generation of the routing table: who may be in it, and the one order of its events. */
export class Membership {
  readonly table = new Registry();
  /** Rows inherited from the last router, whose nodes have not come back yet. */
  readonly absent = new Set<string>();
  readonly #lives: MembershipOptions["isAlive"];
  readonly #emit: (event: Frame) => void;
  /** What nodes say that they were bound to, gathered until this generation opens. */
  readonly #claims = new Map<string, string>();
  readonly #recent: Frame[] = [];
  #recentBytes = 0;
  #open = false;

  constructor({ generation, inherited, isAlive }: MembershipOptions, emit: (event: Frame) => void) {
    this.#lives = isAlive;
    this.#emit = emit;
    this.table.apply({ ...(inherited ?? this.table.snapshot()), generation });
    for (const { id } of this.table.nodes()) this.absent.add(id);
  }

  /** Starts this generation's events, with a snapshot. */
  open(): void {
    const gathered = this.table.snapshot();
    const claims = [...this.#claims].filter(([name, id]) =>
      this.table.node(id)?.provides.some((capability) => capability.name === name),
    );
    this.table.apply({ ...gathered, seq: 0, bindings: [...gathered.bindings, ...claims] });
    this.#open = true;
    this.#publish(this.table.snapshot());
  }

  /** What brings a node up to date: its gap if all of that is still kept, and then a snapshot. */
  eventsSince(since: RegistryVersion | undefined): Frame[] {
    if (!this.#open) return [];
    const { generation, seq } = this.table;
    let missed = 0;
    if (since?.generation === generation) missed = seq - since.seq;
    else if (since && since.generation < generation) missed = seq + 1;
    const gap = missed > 0 && missed <= this.#recent.length ? this.#recent.slice(-missed) : [];
    return [...gap, new Frame(this.table.snapshot())];
  }

  /** Why this row cannot be had, if it cannot. E2: an id has one holder. */
  denialFor(node: NodeRow): Failure | undefined {
    const held = this.table.node(node.id);
    const contested = held && node.epoch <= held.epoch && node.incarnation !== held.incarnation;
    // A successor may be heard from before the end of a dead holder's connection is.
    if (contested && !this.hasDied(held)) {
      return { code: "id_taken", message: `The id "${node.id}" is taken.` };
    }
    const rows = [node, ...this.table.nodes().filter(({ id }) => id !== node.id)].map(weigh);
    const fits = (unit: keyof Weight): boolean =>
      rows.reduce((sum, weight) => sum + weight[unit], 0) <= maxTable[unit];
    if (fits("bytes") && fits("items")) return undefined;
    const limit = `${maxTable.bytes / 2 ** 20} MiB or ${maxTable.items} values`;
    return { code: "too_large", message: `This row would take the routing table over ${limit}.` };
  }

  hasDied({ pid }: NodeRow): boolean {
    return pid !== undefined && !this.#lives(pid);
  }

  add(node: NodeRow, bound: string[]): void {
    this.absent.delete(node.id);
    if (!this.#open) for (const name of bound) this.#claims.set(name, node.id);
    this.#announce({ type: "online", node });
  }

  remove(id: string): void {
    this.absent.delete(id);
    this.#announce({ type: "offline", id });
  }

  #announce(change: Change): void {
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

/** A row is replaced and never changed, so each is weighed once. */
const weights = new WeakMap<NodeRow, Weight>();

function weigh(node: NodeRow): Weight {
  let weight = weights.get(node);
  if (!weight) {
    const text = Buffer.from(JSON.stringify(node));
    weight = { bytes: text.length, items: measureJson(text) };
    weights.set(node, weight);
  }
  return weight;
}
