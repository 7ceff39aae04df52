import type { NodeRow, Snapshot, SupplyEvent } from "./messages.ts";

/** The routing table: a fold of supply events, the same in the router and in every node. */
export class Registry {
  generation = 0;
  seq = 0;
  readonly #nodes = new Map<string, NodeRow>();
  readonly #bindings = new Map<string, string>();

  apply(event: SupplyEvent): void {
    this.generation = event.generation;
    this.seq = event.seq;
    if (event.type === "snapshot") this.#reset(event);
    else if (event.type === "online") this.#replace(event.node.id, event.node);
    else this.#replace(event.id, undefined);
  }

  node(id: string): NodeRow | undefined {
    return this.#nodes.get(id);
  }

  /** In order of registration. */
  nodes(): NodeRow[] {
    return [...this.#nodes.values()];
  }

  /** The node that is bound to a capability. Others that offer it stand by. */
  provider(name: string): NodeRow | undefined {
    const id = this.#bindings.get(name);
    return id === undefined ? undefined : this.#nodes.get(id);
  }

  snapshot(): Snapshot {
    const { generation, seq } = this;
    return {
      type: "snapshot",
      generation,
      seq,
      nodes: this.nodes(),
      bindings: [...this.#bindings],
    };
  }

  #reset({ nodes, bindings }: Snapshot): void {
    this.#nodes.clear();
    this.#bindings.clear();
    for (const [name, id] of bindings) this.#bindings.set(name, id);
    for (const node of nodes) this.#replace(node.id, node);
  }

  #replace(id: string, row: NodeRow | undefined): void {
    const before = this.#nodes.get(id);
    if (row) this.#nodes.set(id, row);
    else this.#nodes.delete(id);

    const offered = new Set(row?.provides.map(({ name }) => name));
    for (const name of offered) if (!this.#bindings.has(name)) this.#bindings.set(name, id);
    for (const { name } of before?.provides ?? []) {
      if (!offered.has(name) && this.#bindings.get(name) === id) this.#rebind(name);
    }
  }

  #rebind(name: string): void {
    const standby = this.nodes().find((node) => node.provides.some((each) => each.name === name));
    if (standby) this.#bindings.set(name, standby.id);
    else this.#bindings.delete(name);
  }
}
