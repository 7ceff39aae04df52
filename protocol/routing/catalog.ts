import type { Bus } from "../bus/bus.ts";
import { LogosError } from "../errors.ts";
import type { Capability, Effect, ExpectedNode } from "../messages.ts";
import { systemNodes, toolNamePattern } from "../names.ts";
import { Needs, offers } from "./needs.ts";
import { namesOf } from "./registry.ts";

/** Where a call goes. A caller with a transcript records this before it sends. */
export type Route = {
  node: string;
  effect: Effect;
  /** The stream that will remember the call. Only its writer may be asked again. */
  stream?: string;
  timeoutMs?: number;
  approval?: true;
};

/** A route, and for a provider with no stream, the one incarnation that may receive the call. */
export type Destination = { route: Route; incarnation?: string };

/** What can be called: the table, plus the nodes that are away but will be back. */
export class Catalog {
  readonly #bus: Bus;
  #expected: ExpectedNode[] | undefined;
  /** For each name, the first returning node that offers it. Every call looks here. */
  #preferred: Map<string, ExpectedNode> | undefined;
  #approval = new Map<string, boolean>();
  /** Worked out when first asked for, since most nodes never ask. */
  #needs: { now?: Needs; untilLeft?: Needs } = {};
  #tools: Capability[] | undefined;
  readonly #routes = new Map<string, Route>();
  #revision = -1;

  constructor(bus: Bus) {
    this.#bus = bus;
    // Kept when the supervisor's row goes, or its absence would make every tool unknown.
    const remember = (): void => {
      if (this.#revision === bus.table.revision) return;
      this.#revision = bus.table.revision;
      const supervisor = bus.table.node(systemNodes.supervisor);
      if (supervisor?.expects && supervisor.expects !== this.#expected) {
        this.#expected = supervisor.expects;
        this.#preferred = undefined;
      }
      if (supervisor) this.#approval = new Map(supervisor.approval);
      this.#needs = {};
      this.#tools = undefined;
      this.#routes.clear();
    };
    remember();
    bus.changes.listen(remember);
  }

  /** Whether a supervisor has said what to expect. */
  get isReady(): boolean {
    return this.#expected !== undefined;
  }

  ready(): Promise<void> {
    return this.#bus.changes.until(() => {
      if (this.#bus.closed) throw this.#bus.closed;
      return this.isReady;
    });
  }

  expected(id: string): ExpectedNode | undefined {
    return this.#expected?.find((node) => node.id === id);
  }

  /** Whether a node is here, or will be back. */
  isPresentOrExpected(id: string): boolean {
    return !!this.#bus.table.node(id) || this.#returning().some((node) => node.id === id);
  }

  /** Whether a node has a stream, and is here or will be back. */
  hasStream(id: string): boolean {
    return (
      this.isPresentOrExpected(id) && !!(this.#bus.table.node(id) ?? this.expected(id))?.stream
    );
  }

  route(name: string): Route | undefined {
    const known = this.#routes.get(name);
    const route = known ?? this.#find(name);
    if (route && !known) this.#routes.set(name, route);
    return route;
  }

  #find(name: string): Route | undefined {
    const { table } = this.#bus;
    this.#preferred ??= new Map(
      this.#returning()
        .toReversed()
        .flatMap((node) => namesOf(node).map((each) => [each, node] as const)),
    );
    const preferred = this.#preferred.get(name);
    // The table itself forgets whom the supervisor prefers while there is none.
    const row = preferred && table.node(preferred.id);
    const first = row ? offers(row, name) && row : preferred?.reserved && preferred;
    const node = first || table.provider(name) || preferred;
    const capability = node?.provides.find((each) => each.name === name);
    if (!node || !capability) return undefined;
    const { effect, timeoutMs } = capability;
    const approval = this.needsApproval(capability) || undefined;
    return { node: node.id, effect, stream: node.stream, timeoutMs, approval };
  }

  needsApproval({ name, effect, approval = false }: Capability): boolean {
    if (this.#approval.size === 0) return approval;
    return this.#approval.get(`effect:${effect}`) ?? this.#approval.get(name) ?? approval;
  }

  /** Who can take on new work. */
  get needs(): Needs {
    this.#needs.now ??= new Needs(this.offers());
    return this.#needs.now;
  }

  /** Who can go on with work that has begun, which a provider that is leaving stays for. */
  get needsIncludingLeaving(): Needs {
    this.#needs.untilLeft ??= new Needs(this.offers().map((node) => ({ ...node, leaving: false })));
    return this.#needs.untilLeft;
  }

  /** Every node that is here or will be back, the supervisor's preferred ones first. */
  offers(): ExpectedNode[] {
    const nodes = new Map(this.#returning().map((node) => [node.id, node]));
    for (const row of this.#bus.table.nodes()) {
      nodes.set(row.id, { ...row, leaving: nodes.get(row.id)?.leaving });
    }
    return [...nodes.values()];
  }

  /** The route to a tool, as opposed to one of Logos's own capabilities. Throws if there is none. */
  tool(name: string): Route {
    const route = toolNamePattern.test(name) ? this.route(name) : undefined;
    if (!route) throw this.unknownToolError(String(name));
    return route;
  }

  /** Sorted, and the same while a provider respawns, so that prompt caches stay warm. */
  tools(): Capability[] {
    this.#tools ??= this.#gatherTools();
    return this.#tools;
  }

  #gatherTools(): Capability[] {
    const tools = new Map<string, Capability>();
    for (const node of this.offers()) {
      for (const capability of node.provides) {
        // A standby that covers for a supervised provider does not change how the tool is described.
        const speaks = this.expected(node.id) ?? this.route(capability.name)?.node === node.id;
        if (speaks && !tools.has(capability.name)) tools.set(capability.name, capability);
      }
    }
    return [...tools.values()]
      .filter(({ name }) => toolNamePattern.test(name))
      .sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  unknownToolError(name: string): LogosError {
    if (this.#bus.table.dependency(name) === "closed") {
      return new LogosError("unknown_tool", `${name} is closed: its plugin has been unmounted.`);
    }
    const failed = this.#expected?.filter((node) => node.failure) ?? [];
    const owner = failed.find((node) => node.provides.some((each) => each.name === name));
    if (owner) return new LogosError("provider_failed", describeNodeFailure(owner));

    const names = this.tools().map((tool) => tool.name);
    const listed = names.slice(0, 20).join(", ") + (names.length > 20 ? ", …" : "");
    const sentences = [
      `There is no tool named ${JSON.stringify(name.slice(0, 80))}.`,
      names.length > 0 ? `The tools are: ${listed}.` : "No tools are mounted.",
      ...failed.filter((node) => node.provides.length === 0).map(describeNodeFailure),
    ];
    return new LogosError("unknown_tool", sentences.join(" "));
  }

  missingModelError(): LogosError {
    const failure = this.expected(systemNodes.model)?.failure;
    const absent = 'No model is configured. Add a "model" to the config.';
    return new LogosError("bad_config", failure ? `The model cannot start: ${failure}` : absent);
  }

  #returning(): ExpectedNode[] {
    return this.#expected?.filter((node) => !node.failure) ?? [];
  }
}

export function describeNodeFailure(node: ExpectedNode): string {
  return `"${node.id}" has failed: ${node.failure}`;
}
