// Resolves a tool's name to a route, for `Caller` and the harness. The catalog combines the routing
// table with the supervisor's list of expected nodes, so a tool stays callable, and stays in the
// model's list, while its provider restarts.

import type { Bus } from "../bus/bus.ts";
import { LogosError } from "../errors.ts";
import { type HookKind, hookName, isHookName } from "../hooks.ts";
import type { Capability, Effect, ExpectedNode } from "../messages.ts";
import { modelNodeOn, systemCalls, systemNodes, toolNamePattern } from "../names.ts";
import { Needs, offers } from "./needs.ts";
import { namesOf } from "./registry.ts";

/** Where a call goes. A caller with a transcript records this before it sends. */
export type Route = {
  node: string;
  effect: Effect;
  /**
   * The id of the stream that will record the call. A retry may go only to that stream's writer.
   */
  stream?: string;
  timeoutMs?: number;
  approval?: true;
  /** The plugin that has the tool's `approval` function, unless the config overrules that. */
  approvalBy?: string;
  approvalTimeoutMs?: number;
  reconcileAfterMs?: number;
};

/** A route, and for a provider with no stream, the one incarnation that may receive the call. */
export type Destination = { route: Route; incarnation?: string };

export class Catalog {
  readonly #bus: Bus;
  #expected: ExpectedNode[] | undefined;
  /** The first expected node that offers each name. It is cached because every call reads it. */
  #preferred: Map<string, ExpectedNode> | undefined;
  #approval = new Map<string, boolean>();
  /** Computed on first use, since most nodes never need it. */
  #needs: { now?: Needs; includingLeaving?: Needs } = {};
  #tools: Capability[] | undefined;
  readonly #routes = new Map<string, Route>();
  readonly #hooks = new Map<HookKind, Route[]>();
  #revision = -1;

  constructor(bus: Bus) {
    this.#bus = bus;
    // Keep `#expected` when the supervisor's row goes. Otherwise a supervisor's restart would make
    // every tool unknown.
    const refresh = (): void => {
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
      this.#hooks.clear();
    };
    refresh();
    bus.changes.listen(refresh);
  }

  /** Whether a supervisor has published its list of expected nodes. */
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

  isPresentOrExpected(id: string): boolean {
    return (
      !!this.#bus.table.node(id) || this.#expectedAndNotFailed().some((node) => node.id === id)
    );
  }

  /** Whether a node is present or expected, and records its calls in a stream. */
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
      this.#expectedAndNotFailed()
        .toReversed()
        .flatMap((node) => namesOf(node).map((each) => [each, node] as const)),
    );
    const preferred = this.#preferred.get(name);
    // Apply the supervisor's preference here, because the table forgets it while the supervisor is
    // away.
    const row = preferred && table.node(preferred.id);
    const first = row ? offers(row, name) && row : preferred?.reserved && preferred;
    const node = first || table.provider(name) || preferred;
    const capability = node?.provides.find((each) => each.name === name);
    if (!node || !capability) return undefined;
    const { effect, timeoutMs } = capability;
    const approval = this.needsApproval(capability) || undefined;
    const route = { node: node.id, effect, stream: node.stream, timeoutMs, approval };
    // If one provider has an `approval` function, a standby that has none is no way around it.
    const asker = [node, ...(this.#expected ?? [])].find(({ provides }) =>
      provides.some((each) => each.approvalDepends && each.name === name),
    );
    const approvalBy = approval || this.overrulesApproval(name) ? undefined : asker?.id;
    const { approvalTimeoutMs, reconcileAfterMs } = capability;
    if ((approvalBy ?? approvalTimeoutMs ?? reconcileAfterMs) === undefined) return route;
    return { ...route, approvalBy, approvalTimeoutMs, reconcileAfterMs };
  }

  /** Whether the config says of this tool that it does or does not need approval. */
  overrulesApproval(name: string): boolean {
    return this.#approval.has(name);
  }

  /** Returns the routes to the hooks of one kind. A plugin that has failed is included, and so denies. */
  hooks(kind: HookKind): Route[] {
    const known = this.#hooks.get(kind);
    if (known) return known;
    const nodes = new Map<string, ExpectedNode>(this.#expected?.map((node) => [node.id, node]));
    for (const row of this.#bus.table.nodes()) nodes.set(row.id, row);
    const routes = [...nodes.values()].flatMap(({ id, provides, stream }): Route[] => {
      const { effect, timeoutMs } = provides.find(({ name }) => name === hookName(kind)) ?? {};
      return effect ? [{ node: id, effect, stream, timeoutMs }] : [];
    });
    this.#hooks.set(kind, routes);
    return routes;
  }

  needsApproval({ name, effect, approval = false }: Capability): boolean {
    if (this.#approval.size === 0) return approval;
    return this.#approval.get(`effect:${effect}`) ?? this.#approval.get(name) ?? approval;
  }

  /** Which nodes can start new work. */
  get needs(): Needs {
    this.#needs.now ??= new Needs(this.offers());
    return this.#needs.now;
  }

  /** Which nodes can finish work that has begun. A provider that is leaving stays for that work. */
  get needsIncludingLeaving(): Needs {
    this.#needs.includingLeaving ??= new Needs(
      this.offers().map((node) => ({ ...node, leaving: false })),
    );
    return this.#needs.includingLeaving;
  }

  /** Returns every node that is present or expected, with the supervisor's preferred ones first. */
  offers(): ExpectedNode[] {
    const nodes = new Map(this.#expectedAndNotFailed().map((node) => [node.id, node]));
    for (const row of this.#bus.table.nodes()) {
      nodes.set(row.id, { ...row, leaving: nodes.get(row.id)?.leaving });
    }
    return [...nodes.values()];
  }

  /**
   * Returns the route to a tool, or throws if there is none. Logos's own capabilities are not
   * tools.
   */
  tool(name: string): Route {
    const route = toolNamePattern.test(name) ? this.route(name) : undefined;
    if (!route) throw this.unknownToolError(String(name));
    return route;
  }

  /**
   * Returns the tools by name. The list is the same while a provider restarts, so that prompt
   * caches stay warm.
   */
  tools(): Capability[] {
    this.#tools ??= this.#collectTools();
    return this.#tools;
  }

  #collectTools(): Capability[] {
    const tools = new Map<string, Capability>();
    for (const node of this.offers()) {
      for (const capability of node.provides) {
        // A standby that covers for a supervised provider does not change how the tool is described.
        const describesTool =
          this.expected(node.id) ?? this.route(capability.name)?.node === node.id;
        if (describesTool && !tools.has(capability.name)) tools.set(capability.name, capability);
      }
    }
    return [...tools.values()]
      .filter(({ name }) => toolNamePattern.test(name))
      .sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  /** The error lists only the tools that `isListed` allows. */
  unknownToolError(name: string, isListed: (name: string) => boolean = () => true): LogosError {
    if (this.#bus.table.dependency(name) === "closed") {
      return new LogosError("unknown_tool", `${name} is closed: its plugin has been unmounted.`);
    }
    const failed = this.#expected?.filter((node) => node.failure) ?? [];
    const owner = failed.find((node) => node.provides.some((each) => each.name === name));
    if (owner) return new LogosError("provider_failed", describeNodeFailure(owner));

    const names = this.tools()
      .map((tool) => tool.name)
      .filter(isListed);
    const listed = names.slice(0, 20).join(", ") + (names.length > 20 ? ", …" : "");
    const sentences = [
      `There is no tool named ${JSON.stringify(name.slice(0, 80))}.`,
      names.length > 0 ? `The tools are: ${listed}.` : "No tools are mounted.",
      ...failed
        .filter((node) => node.provides.every((each) => isHookName(each.name)))
        .map(describeNodeFailure),
    ];
    return new LogosError("unknown_tool", sentences.join(" "));
  }

  /**
   * Returns the route to a model node: the one that was `asked` before, which may have the answer, or
   * else this machine's, or else any. A node that is restarting counts, and one that has failed does not.
   */
  modelRoute(asked?: string): Route | undefined {
    const { machine } = this.#bus;
    const node = [asked, machine && modelNodeOn(machine)].find((id) => {
      const expected = id && this.expected(id);
      return expected && !expected.failure && expected.provides.length > 0;
    });
    return node ? { node, effect: "read" } : this.route(systemCalls.model);
  }

  missingModelError(): LogosError {
    const failure = this.expected(systemNodes.model)?.failure;
    const absent = 'No model is configured. Add a "model" to the config.';
    return new LogosError("bad_config", failure ? `The model cannot start: ${failure}` : absent);
  }

  #expectedAndNotFailed(): ExpectedNode[] {
    return this.#expected?.filter((node) => !node.failure) ?? [];
  }
}

export function describeNodeFailure(node: ExpectedNode): string {
  return `"${node.id}" has failed: ${node.failure}`;
}
