import { isDeepStrictEqual } from "node:util";
import type { ExpectedNode } from "../../protocol/messages.ts";
import { systemNodes, toolNamePattern } from "../../protocol/names.ts";
import { describeCycle, Needs, needsItself } from "../../protocol/routing/needs.ts";
import { namesOf } from "../../protocol/routing/registry.ts";
import { suggestName } from "../../protocol/text/suggest-name.ts";
import type { PluginSource } from "../../store/system/assembly-state.ts";
import type { NeedRow } from "../../store/system/process-entries.ts";
import type { ChildHandle, ChildRow } from "../children/handle.ts";
import type { SupervisorContext } from "../context.ts";
import { unmountAdvice } from "../plugins/assembly.ts";
import type { AssemblyWriter } from "../plugins/assembly-writer.ts";
import { unmountWorkerId } from "../plugins/plugin-processes.ts";

/** One line of `logos ps`. A mounted plugin has the fields after `ChildRow`'s. */
export type ProcessRow = ChildRow & {
  source?: PluginSource;
  parent?: string;
  needs?: NeedRow[];
  /** Its tools whose calls go to another provider. */
  standby?: string[];
  cycle?: string[];
};

/** What the supervisor says of its children: to callers, in `ps`, and as warnings. */
export class StatusReporter {
  readonly #stage: SupervisorContext;
  readonly #record: AssemblyWriter;

  constructor(stage: SupervisorContext, record: AssemblyWriter) {
    this.#stage = stage;
    this.#record = record;
  }

  /** Whom callers may wait for. The config's order decides among those that can work. */
  expected(): ExpectedNode[] {
    const { plan, children } = this.#stage;
    const { mounts } = this.#record.state;
    const ids = new Set([systemNodes.model, ...plan.configured.keys(), ...mounts.keys()]);
    const nodes = [...ids].flatMap((id): ExpectedNode[] => {
      const child = children.get(id);
      if (!child) return [];
      const { provides = [], needs, stream } = child.offer ?? {};
      const [failure, leaving] = [child.failure?.message, mounts.get(id)?.leaving];
      const { lazy, idleMs } = mounts.get(id)?.source ?? {};
      const onDemand = lazy || idleMs !== undefined || undefined;
      // A standby has another state, so calls must not cross over for the length of a restart.
      const keeps = provides.some(({ effect }) => effect === "state" || effect === "reversible");
      return [
        {
          id,
          provides,
          needs,
          stream,
          failure,
          leaving,
          onDemand,
          reserved: ((keeps || onDemand) && !failure && !leaving) || undefined,
        },
      ];
    });
    return inOrderOfPreference(nodes);
  }

  /** What `expected` and `approval` are made from. */
  sources(): unknown[] {
    const { plan, children } = this.#stage;
    const parts: unknown[] = [plan, this.#record.state.position];
    for (const [id, child] of children.longLived()) parts.push(id, child.offer, child.failure);
    return parts;
  }

  /** If one provider asks for approval, a standby that does not is no way round it. */
  approval(): [string, boolean][] {
    const offered = this.#stage.children.of("plugin").flatMap(({ offer }) => offer?.provides ?? []);
    const asked = offered
      .filter(({ approval }) => approval)
      .map(({ name }) => [name, true] as const);
    return [...new Map([...asked, ...this.#stage.plan.approval])].sort();
  }

  /** Of the children. */
  rows(): ProcessRow[] {
    return this.#stage.children.entries().map(([id, child]) => this.rowOf(id, child));
  }

  rowOf(id: string, child: ChildHandle): ProcessRow {
    const { bus, caller } = this.#stage;
    const row = child.row(id);
    const mount = this.#record.state.mounts.get(id);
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

  /** What a row depends on, other than its child. It stays the same while these do. */
  rowSources(id: string): unknown[] {
    const { state } = this.#record;
    return state.mounts.has(id) ? [state.position, this.#stage.bus.table.revision] : [];
  }

  ownRow(): ProcessRow {
    const state = this.#stage.closing.aborted ? "stopping" : "active";
    const machine = this.#stage.plan.cluster?.settings.machine;
    const row = plainRow(systemNodes.supervisor, "supervisor", state, process.pid);
    return machine ? { ...row, machine } : row;
  }

  warnings(): string[] {
    const rows = this.rows();
    const own = rows.flatMap(({ id, warnings = [] }) => warnings.map((each) => `"${id}" ${each}`));
    return [...rows.flatMap((row) => this.#troubles(row)), ...own, ...this.#departures(rows)];
  }

  #troubles({ id, state, failure, waitingFor, cycle, standby = [] }: ProcessRow): string[] {
    if (state === "finished") return [];
    const stuck = [...this.#record.state.mounts.keys()].find(
      (name) => unmountWorkerId(name) === id,
    );
    if (failure && stuck)
      return [`"${stuck}" is not reversed. ${failure}\n${unmountAdvice(stuck)}`];
    if (failure) {
      return [`"${id}" has failed: ${failure}\nRevive it with \`logos restart ${id}\`.`];
    }
    const { offer, context, awaitedMachine } = this.#stage.children.get(id) ?? {};
    if (awaitedMachine) return [`"${id}" waits for its machine, "${awaitedMachine}".`];
    if (!offer && context?.spec.mayBeLate)
      return [`"${id}" is still starting. Its tools will be offered once it is ready.`];
    const loop = cycle ? ` ${describeCycle(cycle)}` : "";
    if (waitingFor.length > 0)
      return [`"${id}" waits for a plugin that offers ${waitingFor.join(", ")}.${loop}`];
    return standby.map((name) => {
      const bound = this.#stage.bus.table.provider(name)?.id;
      return `"${bound}" and "${id}" both offer ${name}. Calls go to "${bound}".`;
    });
  }

  /** Where what runs is not what someone who reads the config would think. */
  #departures(rows: ProcessRow[]): string[] {
    const { configured, approval, groups } = this.#stage.plan;
    const warnings: string[] = [];
    for (const [name, { source }] of configured) {
      const mount = this.#record.state.mounts.get(name);
      if (!mount) {
        const advice = `Take it out of the config, or bring it back with \`logos mount ${name}\`.`;
        warnings.push(`"${name}" is in the config, but was unmounted. ${advice}`);
      } else if (!isDeepStrictEqual(mount.source, source)) {
        warnings.push(
          `"${name}" runs ${JSON.stringify(mount.source)}, which is not what the config says.`,
        );
      }
    }
    for (const [name, { source }] of this.#stage.plan.cluster ? this.#record.state.mounts : []) {
      if ("root" in source && !source.machine)
        warnings.push(`"${name}" changes files on whichever machine runs it. Give it a "machine".`);
    }
    for (const name of groups.flatMap(({ plugins }) => plugins)) {
      if (!this.#record.mounted(name))
        warnings.push(`A group names "${name}", which is not mounted.`);
    }
    const offered = new Set([
      ...rows.flatMap(({ provides }) => provides),
      ...this.#stage.bus.table.nodes().flatMap(namesOf),
    ]);
    const unheard = this.#stage.children
      .of("plugin")
      .some(({ offer, context }) => !offer && context.spec.machine && this.#stage.plan.cluster);
    const guess = (name: string): string => {
      const meant = suggestName(name, [...offered]);
      return meant ? ` Did you mean ${meant}?` : "";
    };
    for (const name of unheard ? [] : approval.keys()) {
      if (toolNamePattern.test(name) && !offered.has(name))
        warnings.push(
          `"approval" names ${name}, which no plugin offers, so it guards nothing yet.${guess(name)}`,
        );
    }
    return warnings;
  }
}

export function plainRow(
  id: string,
  kind: ChildRow["kind"],
  state: string,
  pid: number | null = null,
): ProcessRow {
  return { id, kind, state, pid, provides: [], waitingFor: [], restarts: 0 };
}

function inOrderOfPreference(nodes: ExpectedNode[]): ExpectedNode[] {
  const sound = nodes.filter(({ failure }) => !failure);
  const needs = new Needs(sound);
  const offers = new Map<string, number>();
  for (const name of sound.flatMap(namesOf)) offers.set(name, (offers.get(name) ?? 0) + 1);
  const rankOf = (node: ExpectedNode): number => {
    if (node.leaving || node.failure) return 3;
    if (needs.isWaiting(node.id)) return 2;
    return Number(namesOf(node).some((name) => offers.get(name) !== 1) && needsItself(node, sound));
  };
  const ranked = nodes.map((node) => ({ node, rank: rankOf(node) }));
  return ranked.sort((a, b) => a.rank - b.rank).map(({ node }) => node);
}
