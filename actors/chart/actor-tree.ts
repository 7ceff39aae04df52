// The actors of a persisted chart, as one `Macrostep` sees them. A node is made when it is first needed.
// It outlives its record, because an actor that has been stopped still takes the events that were sent
// to it before that.
import type { AnyActorLogic, AnyStateMachine } from "xstate";
import type {
  ChartEvent,
  PersistedActor,
  PersistedChart,
} from "../../store/chart/persisted-chart.ts";
import { isMachine, logicOf } from "./compile.ts";
import type { Address } from "./xstate-adapter.ts";

export interface ActorNode {
  id: string;
  /** The ids that lead from the root to this actor. */
  path: string[];
  parent?: MachineNode;
  /** The actor's record in its parent's chart. The root's holds only the chart. */
  record: PersistedActor;
  logic: AnyActorLogic | undefined;
  status: "created" | "running" | "stopped";
}

export interface MachineNode extends ActorNode {
  machine: AnyStateMachine;
  chart: PersistedChart;
  /** The events that the machine has yet to finish with. It takes one at a time, as in XState. */
  mailbox: ChartEvent[];
  /** Whether the machine is starting, or is taking the first event in its mailbox. */
  isBusy: boolean;
}

export function isMachineNode(node: ActorNode | undefined): node is MachineNode {
  return node !== undefined && "mailbox" in node;
}

/** Whether the actor is still in the chart. A transition may have stopped it, or a machine above it. */
export function isAttached({ parent, id, record }: ActorNode): boolean {
  return !parent || (parent.chart.actors[id] === record && isAttached(parent));
}

export class ActorTree {
  readonly root: MachineNode;
  readonly #nodes = new Map<PersistedActor, ActorNode>();

  constructor(machine: AnyStateMachine, chart: PersistedChart) {
    this.root = nodeOf(machine.id, undefined, { src: "", chart }, machine) as MachineNode;
  }

  /** Returns the node for a record of this machine's, which need not be in its chart. */
  nodeFor(parent: MachineNode, id: string, record: PersistedActor): ActorNode {
    const node =
      this.#nodes.get(record) ?? nodeOf(id, parent, record, logicOf(parent.machine, record.src));
    this.#nodes.set(record, node);
    return node;
  }

  childOf(parent: ActorNode | undefined, id: string): ActorNode | undefined {
    if (!isMachineNode(parent) || !Object.hasOwn(parent.chart.actors, id)) return undefined;
    return this.nodeFor(parent, id, parent.chart.actors[id] as PersistedActor);
  }

  childrenOf(parent: MachineNode): ActorNode[] {
    return Object.entries(parent.chart.actors).map(([id, record]) =>
      this.nodeFor(parent, id, record),
    );
  }

  machineAt(path: string[]): MachineNode {
    const node = path.reduce<ActorNode | undefined>((at, id) => this.childOf(at, id), this.root);
    return isMachineNode(node) ? node : this.root;
  }

  /** Finds an actor from `from`, which may itself be on its way out of the chart. */
  find(from: MachineNode, { id, path }: Address): ActorNode | undefined {
    if (!path) return this.#findById(from, id);
    let node: ActorNode | undefined = from;
    while (node?.path.some((key, depth) => key !== path[depth])) node = node.parent;
    for (const key of path.slice(node?.path.length)) {
      // A migration may have given another id to a machine above the actor.
      if (!node) return this.#findById(from, id);
      node = this.childOf(node, key);
    }
    return node;
  }

  /** Looks among the machine's own actors, and then in each machine above it. */
  #findById(from: MachineNode, id: string): ActorNode | undefined {
    const found = this.childOf(from, id) ?? (from.id === id ? from : undefined);
    return found ?? (from.parent && this.#findById(from.parent, id));
  }
}

function nodeOf(
  id: string,
  parent: MachineNode | undefined,
  record: PersistedActor,
  logic: AnyActorLogic | undefined,
): ActorNode | MachineNode {
  const { chart, call } = record;
  const path = parent ? [...parent.path, id] : [];
  const isRunning = chart ? chart.snapshot.status === "active" : call !== undefined;
  const status = isRunning ? "running" : "stopped";
  if (!chart || !isMachine(logic)) return { id, path, parent, record, logic, status };
  return {
    id,
    path,
    parent,
    record,
    logic,
    status,
    machine: logic,
    chart,
    mailbox: [],
    isBusy: false,
  };
}
