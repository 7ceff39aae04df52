import { hookName } from "../../protocol/hooks.ts";
import type { Capability, ExpectedNode } from "../../protocol/messages.ts";
import { isModelNode, systemNodes } from "../../protocol/names.ts";
import { Needs, needsItself } from "../../protocol/routing/needs.ts";
import { namesOf } from "../../protocol/routing/registry.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { SupervisorContext } from "../context.ts";
import type { AssemblyWriter } from "../plugins/assembly-writer.ts";
import { type ProcessRow, plainRow } from "./process-row.ts";

type StatusReporterDeps = Pick<
  SupervisorContext,
  "bus" | "caller" | "children" | "closing" | "systemSpec"
>;

export class StatusReporter {
  readonly #failedToLoad = new Set<string>();
  readonly #deps: StatusReporterDeps;
  readonly #assembly: AssemblyWriter;

  constructor(deps: StatusReporterDeps, assembly: AssemblyWriter) {
    this.#deps = deps;
    this.#assembly = assembly;
  }

  /**
   * Returns the nodes that callers may wait for. If several working plugins offer a tool, the
   * config's order decides.
   */
  expected(): ExpectedNode[] {
    const { systemSpec, children } = this.#deps;
    const { mounts } = this.#assembly.state;
    const models = children
      .entries()
      .map(([id]) => id)
      .filter(isModelNode)
      .sort();
    const ids = new Set([...models, ...systemSpec.configured.keys(), ...mounts.keys()]);
    for (const id of this.#failedToLoad)
      if (!ids.has(id) || children.get(id)?.offer) this.#failedToLoad.delete(id);
    const nodes = [...ids].flatMap((id): ExpectedNode[] => {
      const child = children.get(id);
      if (!child) return [];
      const { provides = this.#presumedHooksOf(id, child), needs, stream } = child.offer ?? {};
      const [failure, leaving] = [child.failure?.message, mounts.get(id)?.leaving];
      const { lazy, idleMs } = mounts.get(id)?.source ?? {};
      const onDemand = lazy || idleMs !== undefined || undefined;
      // A standby provider has its own state, so calls must not move to it just for a restart.
      const isStateful = provides.some(
        ({ effect }) => effect === "state" || effect === "reversible",
      );
      return [
        {
          id,
          provides,
          needs,
          stream,
          failure,
          leaving,
          onDemand,
          reserved: ((isStateful || onDemand) && !failure && !leaving) || undefined,
        },
      ];
    });
    return inOrderOfPreference(nodes);
  }

  /**
   * A plugin that has failed to load may be the one that guards the others, so the hooks that its code
   * names still deny. They go on doing so while it is started again.
   */
  #presumedHooksOf(id: string, { failure, context }: ChildHandle): Capability[] {
    if (failure) this.#failedToLoad.add(id);
    const kinds = (this.#failedToLoad.has(id) && context.spec.namedHooks?.()) || [];
    return kinds.map((kind) => ({ name: hookName(kind), effect: "read" }));
  }

  /** The values that `expected` and `approval` depend on, for a `ChangeDetector`. */
  sources(): unknown[] {
    const { systemSpec, children } = this.#deps;
    const inputs: unknown[] = [systemSpec, this.#assembly.state.position];
    for (const [id, child] of children.entries()) inputs.push(id, child.offer, child.failure);
    return inputs;
  }

  /**
   * Returns which tools need approval. If one provider asks for it, a standby that does not is no
   * way around it.
   */
  approval(): [string, boolean][] {
    const offered = this.#deps.children.of("plugin").flatMap(({ offer }) => offer?.provides ?? []);
    const asked = offered
      .filter(({ approval }) => approval)
      .map(({ name }) => [name, true] as const);
    return [...new Map([...asked, ...this.#deps.systemSpec.approval])].sort();
  }

  /** Returns a row for each child. */
  rows(): ProcessRow[] {
    return this.#deps.children.entries().map(([id, child]) => this.rowOf(id, child));
  }

  rowOf(id: string, child: ChildHandle): ProcessRow {
    const { bus, caller } = this.#deps;
    const row = child.row(id);
    const mount = this.#assembly.state.mounts.get(id);
    if (!mount) return row;
    const standby = row.provides.filter((name) => (bus.table.provider(name)?.id ?? id) !== id);
    const needs = (child.offer?.needs ?? []).map(({ name, optional = false }) => ({
      name,
      optional,
      state: bus.table.dependency(name),
      provider: bus.table.provider(name)?.id,
    }));
    const { source, parent, leaving } = mount;
    const { cycle } = caller.catalog.needs.statusOf(id);
    const state = leaving ? "leaving" : row.state;
    return Object.assign(row, { state, source, parent, needs, standby, cycle });
  }

  /** The values that a row depends on besides its child, for a `ChangeDetector`. */
  rowSources(id: string): unknown[] {
    const { state } = this.#assembly;
    return state.mounts.has(id) ? [state.position, this.#deps.bus.table.revision] : [];
  }

  ownRow(): ProcessRow {
    const state = this.#deps.closing.aborted ? "stopping" : "active";
    const machine = this.#deps.systemSpec.cluster?.settings.machine;
    const row = plainRow(systemNodes.supervisor, "supervisor", state, process.pid);
    return machine ? { ...row, machine } : row;
  }
}

function inOrderOfPreference(nodes: ExpectedNode[]): ExpectedNode[] {
  const working = nodes.filter(({ failure }) => !failure);
  const needs = new Needs(working);
  const offers = new Map<string, number>();
  for (const name of working.flatMap(namesOf)) offers.set(name, (offers.get(name) ?? 0) + 1);
  const rankOf = (node: ExpectedNode): number => {
    if (node.leaving || node.failure) return 3;
    if (needs.isWaiting(node.id)) return 2;
    return Number(
      namesOf(node).some((name) => offers.get(name) !== 1) && needsItself(node, working),
    );
  };
  const ranked = nodes.map((node) => ({ node, rank: rankOf(node) }));
  return ranked.sort((a, b) => a.rank - b.rank).map(({ node }) => node);
}
