import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { sessionAt, systemTopics } from "../../protocol/names.ts";
import type { RemoteSpawner } from "../children/incarnation.ts";
import type { ChildNotification, ChildSpec } from "../children/machine.ts";
import type { Placement, ProcessBackend, SupervisorContext } from "../context.ts";
import { startFailureReport, unknownExit } from "../os/os-process.ts";
import { stopGraceMs } from "../os/process-group.ts";
import type { AssemblyWriter } from "../plugins/assembly-writer.ts";
import type { ProcessRow } from "../status/reporter.ts";
import { RemoteMachine } from "./remote-machine.ts";
import { RemoteProcess } from "./remote-process.ts";

/** The machines of a cluster, as its leader sees them, and the queue of lives that wait for one. */
export class ClusterBackend implements ProcessBackend {
  readonly changes = new ChangeSignal();
  readonly #stage: SupervisorContext;
  readonly #record: AssemblyWriter;
  /** By the life of each one's lease. */
  readonly #machines = new Map<string, RemoteMachine>();
  readonly #plans = new WeakMap<RemoteProcess, ChildSpec>();
  readonly #queue = new Set<RemoteProcess>();
  readonly #stranded = new WeakSet<RemoteProcess>();
  /** Where each plugin last ran. It stays there if it can, near the code and the files that it had. */
  readonly #homes = new Map<string, string>();
  /** What the last leader left running. Undefined once that has been sorted out. */
  #left: RemoteProcess[] | undefined = [];
  readonly #adopted = new Map<string, RemoteProcess>();

  constructor(stage: SupervisorContext, record: AssemblyWriter) {
    this.#stage = stage;
    this.#record = record;
    stage.bus.changes.listen(() => this.#review());
  }

  get machineCount(): number {
    return Math.max(1, this.#machines.size);
  }

  get serving(): boolean {
    return [...this.#machines.values()].some(({ status }) => status?.serving);
  }

  async orphanedSessions(): Promise<string[]> {
    const heard = (): boolean => [...this.#machines.values()].every(({ status }) => status);
    await this.#stage.until(() => this.#machines.size > 0 && heard());
    const living = this.#left?.filter(({ exit }) => !exit) ?? [];
    return [...new Set(living.flatMap(({ assignment }) => sessionAt(assignment.id) ?? []))];
  }

  async open(wanted: ChildSpec[]): Promise<void> {
    const plans = new Map(wanted.map((plan) => [plan.id, plan]));
    const ready = ({ view }: RemoteProcess): number =>
      Number(view?.reports.some((each) => each.ready));
    const unwanted: RemoteProcess[] = [];
    // In the middle of a swap there are two, and the one that serves goes on.
    for (const life of this.#left?.toSorted((a, b) => ready(b) - ready(a)) ?? []) {
      const { id, digest } = life.assignment;
      const plan = plans.get(id);
      const placed = (plan?.machine ?? life.machine?.name) === life.machine?.name;
      if (life.exit || !digest || plan?.digest !== digest || !placed) unwanted.push(life);
      else if (plans.delete(id)) this.#adopted.set(id, life);
    }
    this.#left = undefined;
    const ended = (): boolean => unwanted.every(({ exit }) => exit);
    for (const life of unwanted) life.signal("drain");
    await this.#stage.untilOrTimeout(stopGraceMs, ended);
    for (const life of unwanted) life.signal("SIGTERM");
    await this.#stage.until(ended);
  }

  placementFor(plan: ChildSpec): Placement {
    const { id, digest, recipe = null } = plan;
    let adopted = this.#adopted.get(id);
    this.#adopted.delete(id);
    const afar: RemoteSpawner = ({ life: nth, restarts, held }, tell) => {
      const assignment = { ticket: uniqueId(), id, digest, life: nth, restarts };
      const life = adopted ?? new RemoteProcess(assignment, { ...assignment, recipe, held });
      adopted = undefined;
      this.#plans.set(life, plan);
      life.attach(tell);
      if (life.machine) this.#settle(life, life.machine);
      else this.#enqueue(life);
      return (signal) => {
        life.signal(signal);
        if (!life.machine) this.#place(life);
      };
    };
    const offer = plan.machine ? this.#record.offerOf(id) : undefined;
    const inherited = offer && { state: "active", ready: true, ...offer };
    return { spawnRemote: afar, orphan: adopted?.assignment, inherited };
  }

  handleNotification({ type: _, ...news }: ChildNotification): void {
    // Output is passed on, and kept, by the machine that it was written on.
    if ("death" in news) this.#stage.bus.publish(systemTopics.death, news);
  }

  keepSpares(): void {}

  rows(): ProcessRow[] {
    return [...this.#machines.values()].flatMap(({ status }) => status?.rows ?? []);
  }

  #review(): void {
    const rows = new Map(this.#stage.bus.table.machines().map((row) => [row.incarnation, row]));
    const lost = [...this.#machines].filter(([life]) => !rows.has(life));
    for (const [life] of lost) this.#machines.delete(life);
    for (const [life, { machine }] of rows)
      if (!this.#machines.has(life)) this.#machines.set(life, this.#meet(machine));
    for (const [, machine] of lost) machine.markLost();
    for (const life of this.#queue) this.#place(life);
  }

  #meet(name: string): RemoteMachine {
    return new RemoteMachine(this.#stage, name, {
      takeBack: (life) => (life.start ? this.#enqueue(life) : life.end(unknownExit)),
      found: (life) => (this.#left ? this.#left.push(life) : life.signal("SIGKILL")),
      changed: () => {
        for (const life of this.#queue) this.#place(life);
        this.changes.fire();
      },
    });
  }

  #enqueue(life: RemoteProcess): void {
    this.#queue.add(life);
    this.#place(life);
  }

  #place(life: RemoteProcess): void {
    const { id, machine: pin, awaitsMachine } = this.#plans.get(life) as ChildSpec;
    const all = [...this.#machines.values()];
    const able = all.filter(({ name, acceptsWork }) => acceptsWork && (pin ?? name) === name);
    // One that joined for a single command would leave in the middle of the work.
    const staying = able.filter(({ status }) => status?.serving);
    const fit = staying.length > 0 ? staying : able;
    const [idlest] = fit.toSorted((a, b) => a.processes.size - b.processes.size);
    const chosen = fit.find(({ name }) => name === this.#homes.get(pluginOf(id))) ?? idlest;
    const absent = pin && !all.some(({ name, status }) => name === pin && !status?.leaving);
    if (life.signals.some((signal) => signal !== "takeOver")) {
      life.end({ code: null, signal: "SIGTERM", outside: true });
    } else if (chosen) {
      if (this.#stranded.delete(life))
        life.emit({ type: "reported", report: { state: "starting", ready: false } });
      chosen.assign(life);
      this.#settle(life, chosen);
    } else if (absent && !awaitsMachine) {
      life.emit({
        type: "reported",
        report: startFailureReport(`its machine, "${pin}", is not up.`),
      });
      life.end({ code: 1, signal: null });
    } else if (absent && !this.#stranded.has(life)) {
      this.#stranded.add(life);
      life.emit({ type: "reported", report: { state: "waiting", ready: false, awaits: pin } });
    }
    if (life.exit || life.machine) this.#queue.delete(life);
  }

  #settle(life: RemoteProcess, { name }: RemoteMachine): void {
    const { id, kind } = this.#plans.get(life) as ChildSpec;
    if (kind === "plugin") this.#homes.set(pluginOf(id), name);
  }
}

/** A trial and a retraction bear their plugin's name, before a colon. */
function pluginOf(id: string): string {
  return sessionAt(id) ? "" : id.replace(/:.*/s, "");
}
