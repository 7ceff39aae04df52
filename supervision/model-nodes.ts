// Keeps the model nodes running, for `System`. Every system with a model has the node `model`, which
// in a cluster is on the leader's machine. Each other machine that stays up has a node of its own, so
// that adding machines adds turns. `Catalog.modelRoute` chooses among them.
import { isModelNode, modelNodeOn, systemNodes } from "../protocol/names.ts";
import type { ChildSpec } from "./children/child-spec.ts";
import type { SupervisorContext } from "./context.ts";
import type { ConfigChange } from "./plugins/assembly.ts";

export class ModelNodes {
  readonly #context: SupervisorContext;
  /** Set until the first nodes have been started, and while they are being replaced. */
  #isPaused = true;
  readonly #removing = new Set<string>();

  constructor(context: SupervisorContext) {
    this.#context = context;
  }

  /** The specs of the other machines' nodes. A machine that joined for one command gets none. */
  specsForMachines(): ChildSpec[] {
    const staying = this.#otherMachines().filter(({ serving }) => serving);
    return staying.flatMap(({ name }) => this.#context.systemSpec.modelOn(name) ?? []);
  }

  /** The ids of the other machines' nodes, in whatever state they are. */
  idsOnMachines(): string[] {
    const ids = this.#context.children.entries().map(([id]) => id);
    return ids.filter((id) => isModelNode(id) && id !== systemNodes.model);
  }

  /** Starts, or adopts, the nodes of `specsForMachines`, and from then on lets `reconcile` act. */
  start(specs: ChildSpec[]): void {
    for (const spec of specs) this.#context.startChild(spec);
    this.#isPaused = false;
  }

  /** Gives a node to each machine that has joined, and removes that of each which has left. */
  reconcile(): void {
    const context = this.#context;
    if (this.#isPaused || context.closing.aborted) return;
    const machines = new Map(this.#otherMachines().map((each) => [modelNodeOn(each.name), each]));
    for (const id of this.idsOnMachines()) {
      if (machines.has(id) || this.#removing.has(id)) continue;
      this.#removing.add(id);
      void context.children.remove(id).finally(() => this.#removing.delete(id));
    }
    for (const [id, { name, serving }] of machines) {
      const spec = serving && !context.children.get(id) && context.systemSpec.modelOn(name);
      if (spec) context.startChild(spec);
    }
  }

  /** Replaces every model node. A reply that was on its way is requested again, as after a kill. */
  async replace(): Promise<ConfigChange> {
    const context = this.#context;
    const { model: name } = systemNodes;
    const old = context.children.get(name);
    this.#isPaused = true;
    try {
      await Promise.all([
        context.stopAndFreeId(name),
        ...this.idsOnMachines().map((id) => context.children.remove(id)),
      ]);
    } finally {
      this.#isPaused = false;
    }
    if (!context.systemSpec.model) {
      await context.children.remove(name);
      return { name, did: "unmounted" };
    }
    const { failure } = await context.waitForStart(
      context.startChild(context.systemSpec.model, { inherited: old?.offer }),
    );
    const error = failure && `The model cannot start: ${failure.message}`;
    return { name, did: old ? "swapped" : "mounted", error };
  }

  #otherMachines(): { name: string; serving: boolean }[] {
    const { backend, systemSpec } = this.#context;
    const own = systemSpec.cluster?.settings.machine;
    return backend.machines?.().filter(({ name }) => name !== own) ?? [];
  }
}
