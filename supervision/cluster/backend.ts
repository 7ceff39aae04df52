import { Pulse } from "../../protocol/async/change-signal.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { sessionAt, systemTopics } from "../../protocol/names.ts";
import type { Afar } from "../children/incarnation.ts";
import type { ChildPlan, News } from "../children/machine.ts";
import type { Footing, Ground, Stage } from "../context.ts";
import { unseenExit, unstartable } from "../os/os-process.ts";
import { stopGraceMs } from "../os/process-group.ts";
import type { AssemblyRecord } from "../plugins/assembly-writer.ts";
import type { ProcessRow } from "../status/reporter.ts";
import { FarMachine } from "./remote-machine.ts";
import { FarLife } from "./remote-process.ts";

/** The machines of a cluster, as its leader sees them, and the queue of lives that wait for one. */
export class Fleet implements Ground {
  readonly changes = new Pulse();
  readonly #stage: Stage;
  readonly #record: AssemblyRecord;
  /** By the life of each one's lease. */
  readonly #machines = new Map<string, FarMachine>();
  readonly #plans = new WeakMap<FarLife, ChildPlan>();
  readonly #queue = new Set<FarLife>();
  readonly #stranded = new WeakSet<FarLife>();
  /** Where each plugin last ran. It stays there if it can, near the code and the files that it had. */
  readonly #homes = new Map<string, string>();
  /** What the last leader left running. Undefined once that has been sorted out. */
  #left: FarLife[] | undefined = [];
  readonly #adopted = new Map<string, FarLife>();

  constructor(stage: Stage, record: AssemblyRecord) {
    this.#stage = stage;
    this.#record = record;
    stage.bus.changes.listen(() => this.#review());
  }

  get machines(): number {
    return Math.max(1, this.#machines.size);
  }

  get serving(): boolean {
    return [...this.#machines.values()].some(({ bulletin }) => bulletin?.serving);
  }

  async sessions(): Promise<string[]> {
    const heard = (): boolean => [...this.#machines.values()].every(({ bulletin }) => bulletin);
    await this.#stage.until(() => this.#machines.size > 0 && heard());
    const living = this.#left?.filter(({ exit }) => !exit) ?? [];
    return [...new Set(living.flatMap(({ assignment }) => sessionAt(assignment.id) ?? []))];
  }

  async open(wanted: ChildPlan[]): Promise<void> {
    const plans = new Map(wanted.map((plan) => [plan.id, plan]));
    const ready = ({ view }: FarLife): number => Number(view?.reports.some((each) => each.ready));
    const unwanted: FarLife[] = [];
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
    await this.#stage.untilOrAfter(stopGraceMs, ended);
    for (const life of unwanted) life.signal("SIGTERM");
    await this.#stage.until(ended);
  }

  footingFor(plan: ChildPlan): Footing {
    const { id, digest, recipe = null } = plan;
    let adopted = this.#adopted.get(id);
    this.#adopted.delete(id);
    const afar: Afar = ({ life: nth, restarts, held }, tell) => {
      const assignment = { ticket: uniqueId(), id, digest, life: nth, restarts };
      const life = adopted ?? new FarLife(assignment, { ...assignment, recipe, held });
      adopted = undefined;
      this.#plans.set(life, plan);
      life.follow(tell);
      if (life.machine) this.#settle(life, life.machine);
      else this.#enqueue(life);
      return (signal) => {
        life.signal(signal);
        if (!life.machine) this.#place(life);
      };
    };
    const offer = plan.machine ? this.#record.offerOf(id) : undefined;
    const inherited = offer && { state: "active", ready: true, ...offer };
    return { afar, survivor: adopted?.assignment, inherited };
  }

  hear({ type: _, ...news }: News): void {
    // Output is passed on, and kept, by the machine that it was written on.
    if ("death" in news) this.#stage.bus.publish(systemTopics.death, news);
  }

  keepSpares(): void {}

  rows(): ProcessRow[] {
    return [...this.#machines.values()].flatMap(({ bulletin }) => bulletin?.rows ?? []);
  }

  #review(): void {
    const rows = new Map(this.#stage.bus.table.machines().map((row) => [row.incarnation, row]));
    const lost = [...this.#machines].filter(([life]) => !rows.has(life));
    for (const [life] of lost) this.#machines.delete(life);
    for (const [life, { machine }] of rows)
      if (!this.#machines.has(life)) this.#machines.set(life, this.#meet(machine));
    for (const [, machine] of lost) machine.lose();
    for (const life of this.#queue) this.#place(life);
  }

  #meet(name: string): FarMachine {
    return new FarMachine(this.#stage, name, {
      takeBack: (life) => (life.start ? this.#enqueue(life) : life.end(unseenExit)),
      found: (life) => (this.#left ? this.#left.push(life) : life.signal("SIGKILL")),
      changed: () => {
        for (const life of this.#queue) this.#place(life);
        this.changes.fire();
      },
    });
  }

  #enqueue(life: FarLife): void {
    this.#queue.add(life);
    this.#place(life);
  }

  #place(life: FarLife): void {
    const { id, machine: pin, awaitsMachine } = this.#plans.get(life) as ChildPlan;
    const all = [...this.#machines.values()];
    const able = all.filter(({ name, takesWork }) => takesWork && (pin ?? name) === name);
    // One that joined for a single command would leave in the middle of the work.
    const staying = able.filter(({ bulletin }) => bulletin?.serving);
    const fit = staying.length > 0 ? staying : able;
    const [idlest] = fit.toSorted((a, b) => a.lives.size - b.lives.size);
    const chosen = fit.find(({ name }) => name === this.#homes.get(pluginOf(id))) ?? idlest;
    const absent = pin && !all.some(({ name, bulletin }) => name === pin && !bulletin?.leaving);
    if (life.signals.some((signal) => signal !== "takeOver")) {
      life.end({ code: null, signal: "SIGTERM", outside: true });
    } else if (chosen) {
      if (this.#stranded.delete(life))
        life.tell({ type: "reported", report: { state: "starting", ready: false } });
      chosen.take(life);
      this.#settle(life, chosen);
    } else if (absent && !awaitsMachine) {
      life.tell({ type: "reported", report: unstartable(`its machine, "${pin}", is not up.`) });
      life.end({ code: 1, signal: null });
    } else if (absent && !this.#stranded.has(life)) {
      this.#stranded.add(life);
      life.tell({ type: "reported", report: { state: "waiting", ready: false, awaits: pin } });
    }
    if (life.exit || life.machine) this.#queue.delete(life);
  }

  #settle(life: FarLife, { name }: FarMachine): void {
    const { id, kind } = this.#plans.get(life) as ChildPlan;
    if (kind === "plugin") this.#homes.set(pluginOf(id), name);
  }
}

/** A trial and a retraction bear their plugin's name, before a colon. */
function pluginOf(id: string): string {
  return sessionAt(id) ? "" : id.replace(/:.*/s, "");
}
