// The routing table: which nodes are on the bus, and which node is bound to each capability. The
// router and every node each have a `Registry`, and apply the same membership events to it, so all
// agree.
import { BoundedMap } from "../async/bounded-map.ts";
import type {
  ExpectedNode,
  MembershipEvent,
  NodeRow,
  RegistryVersion,
  Snapshot,
} from "../messages.ts";
import { machineRowId, systemNodes } from "../names.ts";
import { type DependencyEvent, type DependencyState, dependencyAfter } from "./dependency.ts";

/** Beyond this many closed capabilities, the oldest is forgotten and goes back to `waiting`. */
const maxClosed = 4096;

export class Registry {
  generation = 0;
  seq = 0;
  /** Goes up when what the tools are, or who provides them, may have changed. */
  revision = 0;
  readonly #nodes = new Map<string, NodeRow>();
  readonly #machines = new Map<string, NodeRow & { machine: string }>();
  /**
   * `#bindings` holds the `active` capabilities and `#closed` the `closed` ones. Any other is
   * `waiting`.
   */
  readonly #bindings = new Map<string, string>();
  readonly #closed = new BoundedMap<string, true>(maxClosed);
  /**
   * The capabilities of leaving providers. They are copied here because the supervisor's row may go
   * and come back before they close.
   */
  #leaving: string[] = [];

  apply(event: MembershipEvent): void {
    this.generation = event.generation;
    this.seq = event.seq;
    if (event.type === "snapshot") this.#reset(event);
    else if (event.type === "online") this.#replace(event.node.id, event.node);
    else this.#replace(event.id, undefined);
  }

  get version(): RegistryVersion {
    return { generation: this.generation, seq: this.seq };
  }

  hasReached({ generation = 0, seq = 0 }: Partial<RegistryVersion>): boolean {
    return (this.generation - generation || this.seq - seq) >= 0;
  }

  node(id: string): NodeRow | undefined {
    return this.#nodes.get(id);
  }

  /** Returns the rows in order of registration. */
  nodes(): NodeRow[] {
    return [...this.#nodes.values()];
  }

  /** Returns the rows of a cluster's machines. The first has been there longest, and leads. */
  machines(): (NodeRow & { machine: string })[] {
    return [...this.#machines.values()];
  }

  /** Returns the node that is bound to a capability. Others that offer it are standbys. */
  provider(name: string): NodeRow | undefined {
    const id = this.#bindings.get(name);
    return id === undefined ? undefined : this.#nodes.get(id);
  }

  dependency(name: string): DependencyState {
    if (this.#bindings.has(name)) return "active";
    return this.#closed.has(name) ? "closed" : "waiting";
  }

  snapshot(): Snapshot {
    const { generation, seq } = this;
    return {
      type: "snapshot",
      generation,
      seq,
      nodes: this.nodes(),
      bindings: [...this.#bindings],
      ...(this.#closed.size > 0 && { closed: [...this.#closed.keys()] }),
      ...(this.#leaving.length > 0 && { leaving: this.#leaving }),
    };
  }

  get #expected(): ExpectedNode[] {
    return this.#nodes.get(systemNodes.supervisor)?.expects ?? [];
  }

  #reset({ nodes, bindings, closed = [], leaving = [] }: Snapshot): void {
    this.#leaving = leaving;
    for (const part of [this.#nodes, this.#machines, this.#bindings, this.#closed]) part.clear();
    for (const node of nodes) this.#set(node.id, node);
    for (const [name, id] of bindings) this.#bindings.set(name, id);
    for (const name of closed) this.#closed.set(name, true);
    this.revision += 1;
    this.#rebind();
  }

  #replace(id: string, row: NodeRow | undefined): void {
    const before = this.#nodes.get(id);
    this.#set(id, row);
    if (!affectsNoTool(before) || !affectsNoTool(row)) {
      this.revision += 1;
      this.#rebind();
    }
    if (id !== systemNodes.supervisor || !row?.expects) return;

    const stillOffered = new Set(row.expects.flatMap(namesOf));
    for (const name of this.#leaving)
      if (!stillOffered.has(name)) this.#transition(name, "released");
    this.#leaving = row.expects.filter(({ leaving }) => leaving).flatMap(namesOf);
  }

  #set(id: string, row: NodeRow | undefined): void {
    if (row) this.#nodes.set(id, row);
    else this.#nodes.delete(id);
    const { machine } = row ?? {};
    if (row && machine && id === machineRowId(machine)) this.#machines.set(id, { ...row, machine });
    else this.#machines.delete(id);
  }

  #rebind(): void {
    const chosen = new Map<string, string>();
    for (const node of this.#nodes.values()) {
      for (const name of namesOf(node)) {
        if (!chosen.has(name) || this.#bindings.get(name) === node.id) chosen.set(name, node.id);
      }
    }
    // Go backwards, so that the supervisor's first choice is applied last and wins.
    for (const expected of this.#expected.toReversed()) {
      const node = this.#nodes.get(expected.id);
      if (node) for (const name of namesOf(node)) chosen.set(name, node.id);
      else if (expected.reserved) for (const name of namesOf(expected)) chosen.delete(name);
    }
    for (const name of this.#bindings.keys())
      if (!chosen.has(name)) this.#transition(name, "unbound");
    for (const [name, id] of chosen) {
      if (this.#bindings.get(name) !== id) this.#transition(name, "bound", id);
    }
  }

  #transition(name: string, event: DependencyEvent, provider = this.#bindings.get(name)): void {
    const state = dependencyAfter(this.dependency(name), event);
    if (state === "active" && provider) this.#bindings.set(name, provider);
    else this.#bindings.delete(name);
    if (state !== "closed") this.#closed.delete(name);
    else if (!this.#closed.has(name)) this.#closed.set(name, true);
  }
}

/** Whether a row affects no tool, as with a client's or an observer's. */
function affectsNoTool(row: NodeRow | undefined): boolean {
  return !row || (row.id !== systemNodes.supervisor && !row.needs && row.provides.length === 0);
}

export function namesOf({ provides }: Pick<NodeRow, "provides">): string[] {
  return provides.map(({ name }) => name);
}
