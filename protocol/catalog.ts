import type { Bus } from "./bus.ts";
import { LogosError } from "./errors.ts";
import type { Capability, Effect, ExpectedNode } from "./messages.ts";
import { systemNodes, toolName } from "./names.ts";

/** Where a call goes. A caller with a transcript records this before it sends. */
export type Route = {
  node: string;
  effect: Effect;
  /** The stream that will remember the call. Only its writer may be asked again. */
  stream?: string;
  timeoutMs?: number;
};

/** What can be called: the table, plus the nodes that are away but will be back. */
export class Catalog {
  readonly #bus: Bus;
  #expected: ExpectedNode[] | undefined;

  constructor(bus: Bus) {
    this.#bus = bus;
    // Kept when the supervisor's row goes, or its absence would make every tool unknown.
    const remember = (): void => {
      this.#expected = bus.table.node(systemNodes.supervisor)?.expects ?? this.#expected;
    };
    remember();
    bus.changes.listen(remember);
  }

  /** Resolves once the supervisor has said what to expect. */
  ready(): Promise<void> {
    return this.#bus.changes.until(() => {
      if (this.#bus.closed) throw this.#bus.closed;
      return this.#expected !== undefined;
    });
  }

  expected(id: string): ExpectedNode | undefined {
    return this.#expected?.find((node) => node.id === id);
  }

  route(name: string): Route | undefined {
    const offer = (node: ExpectedNode): Capability | undefined =>
      node.provides.find((capability) => capability.name === name);
    const node = this.#bus.table.provider(name) ?? this.#returning().find(offer);
    const capability = node && offer(node);
    if (!capability) return undefined;
    const { effect, timeoutMs } = capability;
    return { node: node.id, effect, stream: node.stream, timeoutMs };
  }

  /** The route to a tool, as opposed to one of Logos's own capabilities. Throws if there is none. */
  tool(name: string): Route {
    const route = toolName.test(name) ? this.route(name) : undefined;
    if (!route) throw this.#missing(String(name));
    return route;
  }

  /** Sorted, and the same while a provider respawns, so that prompt caches stay warm. */
  tools(): Capability[] {
    const tools = new Map<string, Capability>();
    for (const node of [...this.#returning(), ...this.#bus.table.nodes()]) {
      for (const capability of node.provides) {
        const bound = this.#bus.table.provider(capability.name)?.id === node.id;
        if (bound || !tools.has(capability.name)) tools.set(capability.name, capability);
      }
    }
    return [...tools.values()]
      .filter(({ name }) => toolName.test(name))
      .sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  #missing(name: string): LogosError {
    const failed = this.#expected?.filter((node) => node.failure) ?? [];
    const owner = failed.find((node) => node.provides.some((each) => each.name === name));
    if (owner) return new LogosError("provider_failed", failureOf(owner));

    const names = this.tools().map((tool) => tool.name);
    const listed = names.slice(0, 20).join(", ") + (names.length > 20 ? ", …" : "");
    const sentences = [
      `There is no tool named ${JSON.stringify(name.slice(0, 80))}.`,
      names.length > 0 ? `The tools are: ${listed}.` : "No tools are mounted.",
      ...failed.filter((node) => node.provides.length === 0).map(failureOf),
    ];
    return new LogosError("unknown_tool", sentences.join(" "));
  }

  missingModel(): LogosError {
    const failure = this.expected(systemNodes.model)?.failure;
    const absent = 'No model is configured. Add a "model" to the config.';
    return new LogosError("bad_config", failure ? `The model cannot start: ${failure}` : absent);
  }

  #returning(): ExpectedNode[] {
    return this.#expected?.filter((node) => !node.failure) ?? [];
  }
}

export function failureOf(node: ExpectedNode): string {
  return `"${node.id}" has failed: ${node.failure}`;
}
