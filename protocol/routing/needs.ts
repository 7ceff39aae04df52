import type { ExpectedNode } from "../messages.ts";
import { namesOf } from "./registry.ts";

/** Why a node cannot work yet. One that lacks nothing has an empty list. */
export type NeedsStatus = {
  waitingFor: string[];
  /** The nodes that wait for each other, starting with this one. */
  cycle?: string[];
};

/** Who can work, given who else can. A node that waits or is leaving meets nobody's need. */
export class Needs {
  readonly #offered = new Set<string>();
  readonly #waiting: Map<string, ExpectedNode>;

  constructor(nodes: ExpectedNode[]) {
    this.#waiting = new Map(nodes.map((node) => [node.id, node]));
    for (let before = -1; before !== this.#waiting.size; ) {
      before = this.#waiting.size;
      for (const node of this.#waiting.values()) {
        if (this.unmetNeeds(node).length > 0) continue;
        this.#waiting.delete(node.id);
        if (!node.leaving) for (const name of namesOf(node)) this.#offered.add(name);
      }
    }
  }

  isMet(name: string): boolean {
    return this.#offered.has(name);
  }

  isWaiting(id: string): boolean {
    return this.#waiting.has(id);
  }

  statusOf(id: string): NeedsStatus {
    const node = this.#waiting.get(id);
    return node
      ? { waitingFor: this.unmetNeeds(node), cycle: this.#cycle(node) }
      : { waitingFor: [] };
  }

  /** It need not be among the nodes, as one is not in the table while it has lost its link. */
  unmetNeeds(node: ExpectedNode): string[] {
    return (node.needs ?? [])
      .filter(({ name, optional }) => !optional && !this.isMet(name) && !offers(node, name))
      .map(({ name }) => name);
  }

  /** The shortest way from a node back to itself, through the providers that each waits for. */
  #cycle(start: ExpectedNode): string[] | undefined {
    const ways = new Map([[start, [start.id]]]);
    for (const [node, way] of ways) {
      const lacks = this.unmetNeeds(node);
      for (const next of this.#waiting.values()) {
        if (!lacks.some((name) => offers(next, name))) continue;
        if (next === start) return way;
        if (!ways.has(next)) ways.set(next, [...way, next.id]);
      }
    }
    return undefined;
  }
}

/** The nodes that need a provider, directly or through each other. Optional needs count. */
export function dependentsOf(provider: string, nodes: ExpectedNode[]): string[] {
  const found = new Set(nodes.filter(({ id }) => id === provider));
  for (const supplier of found) {
    for (const node of nodes) {
      if (node.needs?.some(({ name }) => offers(supplier, name))) found.add(node);
    }
  }
  return [...found].slice(1).map(({ id }) => id);
}

/** Whether a node needs one that needs it. Preferred to another provider, it could call itself. */
export function needsItself(node: ExpectedNode, nodes: ExpectedNode[]): boolean {
  const dependents = node.needs ? dependentsOf(node.id, nodes) : [];
  const suppliers = nodes.filter(({ id }) => dependents.includes(id));
  return suppliers.some((supplier) => node.needs?.some(({ name }) => offers(supplier, name)));
}

export function describeCycle(members: string[]): string {
  const ring = [...members, members[0]].join(" → ");
  return `These plugins need each other: ${ring}. Make one of the needs optional.`;
}

export function offers({ provides }: ExpectedNode, name: string): boolean {
  return provides.some((capability) => capability.name === name);
}
