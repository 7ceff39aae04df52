// Works out which nodes have their `needs` met, from a list of nodes. A plugin uses this to know
// when it may serve, and the supervisor uses it to order starts and to report cycles.
import type { ExpectedNode } from "../messages.ts";
import { namesOf } from "./registry.ts";

/** Why a node cannot work yet. `waitingFor` is empty if its needs are met. */
export type NeedsStatus = {
  waitingFor: string[];
  /** The nodes that wait for each other, starting with this one. */
  cycle?: string[];
};

/** Which nodes can work. A node that is waiting or leaving meets no other node's need. */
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

  /**
   * Returns the needs that are not met. `node` need not be in the list, as when it has lost its
   * link to the router.
   */
  unmetNeeds(node: ExpectedNode): string[] {
    return (node.needs ?? [])
      .filter(({ name, optional }) => !optional && !this.isMet(name) && !offers(node, name))
      .map(({ name }) => name);
  }

  /**
   * Returns the shortest path from a node back to itself, through the providers that each node
   * waits for.
   */
  #cycle(start: ExpectedNode): string[] | undefined {
    const paths = new Map([[start, [start.id]]]);
    for (const [node, path] of paths) {
      const unmet = this.unmetNeeds(node);
      for (const next of this.#waiting.values()) {
        if (!unmet.some((name) => offers(next, name))) continue;
        if (next === start) return path;
        if (!paths.has(next)) paths.set(next, [...path, next.id]);
      }
    }
    return undefined;
  }
}

/** Returns the nodes that need a provider, directly or through each other. Optional needs count. */
export function dependentsOf(provider: string, nodes: ExpectedNode[]): string[] {
  const found = new Set(nodes.filter(({ id }) => id === provider));
  for (const dependency of found) {
    for (const node of nodes) {
      if (node.needs?.some(({ name }) => offers(dependency, name))) found.add(node);
    }
  }
  return [...found].slice(1).map(({ id }) => id);
}

/**
 * Whether a node needs another that needs it. If it were preferred as a provider, it could end up
 * calling itself.
 */
export function needsItself(node: ExpectedNode, nodes: ExpectedNode[]): boolean {
  const dependents = node.needs ? dependentsOf(node.id, nodes) : [];
  const dependencies = nodes.filter(({ id }) => dependents.includes(id));
  return dependencies.some((dependency) =>
    node.needs?.some(({ name }) => offers(dependency, name)),
  );
}

export function describeCycle(members: string[]): string {
  const cycle = [...members, members[0]].join(" → ");
  return `These plugins need each other: ${cycle}. Make one of the needs optional.`;
}

export function offers({ provides }: ExpectedNode, name: string): boolean {
  return provides.some((capability) => capability.name === name);
}
