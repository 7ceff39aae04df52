// The `ProcessBackend` of a cluster's leader. `ClusterBackend` tracks the machines that own a
// lease, chooses one for each incarnation, and queues the incarnations that no machine can take
// yet. It also adopts what the previous leader left running.

import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { isWorker, supervisorOf, systemCalls, systemTopics } from "../../protocol/names.ts";
import type { ChildSpec } from "../children/child-spec.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { RemoteSpawner } from "../children/incarnation.ts";
import { type ChildNotification, publicPartOf } from "../children/machine.ts";
import type { Cleaning, Placement, ProcessBackend } from "../children/process-backend.ts";
import type { SupervisorContext } from "../context.ts";
import { startFailureReport, unknownExit } from "../os/os-process.ts";
import { stopGraceMs } from "../os/process-group.ts";
import type { AssemblyWriter } from "../plugins/assembly-writer.ts";
import type { ProcessRow } from "../status/process-row.ts";
import { RemoteMachine, type RemoteMachineDeps } from "./remote-machine.ts";
import { RemoteProcess } from "./remote-process.ts";

type ClusterBackendDeps = RemoteMachineDeps &
  Pick<SupervisorContext, "caller" | "children" | "closing" | "until" | "untilOrTimeout">;

export class ClusterBackend implements ProcessBackend {
  readonly changes = new ChangeSignal();
  readonly #deps: ClusterBackendDeps;
  readonly #assembly: AssemblyWriter;
  /** The machines, by lease id. */
  readonly #machines = new Map<string, RemoteMachine>();
  readonly #specs = new WeakMap<RemoteProcess, ChildSpec>();
  readonly #queue = new Set<RemoteProcess>();
  readonly #awaitingMachine = new WeakSet<RemoteProcess>();
  /** Where each plugin last ran. A plugin stays there if it can, near its code and files. */
  readonly #lastMachines = new Map<string, string>();
  /** What the previous leader left running. Undefined once `open` has dealt with it. */
  #orphans: RemoteProcess[] | undefined = [];
  readonly #adopted = new Map<string, RemoteProcess>();

  constructor(deps: ClusterBackendDeps, assembly: AssemblyWriter) {
    this.#deps = deps;
    this.#assembly = assembly;
    deps.bus.changes.listen(() => this.#syncMachines());
  }

  get machineCount(): number {
    return Math.max(1, this.#machines.size);
  }

  machines(): { name: string; serving: boolean }[] {
    return [...this.#machines.values()]
      .filter(({ status }) => !status?.leaving)
      .map(({ name, status }) => ({ name, serving: !!status?.serving }));
  }

  get serving(): boolean {
    return [...this.#machines.values()].some(({ status }) => status?.serving);
  }

  async orphanedWorkers(): Promise<string[]> {
    const allReported = (): boolean => [...this.#machines.values()].every(({ status }) => status);
    await this.#deps.until(() => this.#machines.size > 0 && allReported());
    const living = this.#orphans?.filter(({ exit }) => !exit) ?? [];
    return [...new Set(living.map(({ assignment }) => assignment.id).filter(isWorker))];
  }

  settingsDigestFor({ place }: ChildHandle): string | undefined {
    return [...this.#machines.values()].find(({ name }) => name === place.machine)?.status
      ?.settings;
  }

  async open(wanted: ChildSpec[]): Promise<void> {
    const specs = new Map(wanted.map((spec) => [spec.id, spec]));
    const ready = ({ status }: RemoteProcess): number =>
      Number(status?.reports.some((each) => each.ready));
    const unwanted: RemoteProcess[] = [];
    // During a swap a plugin has two processes. Sort the ready one first, so that it is the one
    // adopted.
    for (const remote of this.#orphans?.toSorted((a, b) => ready(b) - ready(a)) ?? []) {
      const { id, digest } = remote.assignment;
      const spec = specs.get(id);
      const placed = (spec?.machine ?? remote.machine?.name) === remote.machine?.name;
      if (remote.exit || !digest || spec?.digest !== digest || !placed) unwanted.push(remote);
      else if (specs.delete(id)) this.#adopted.set(id, remote);
    }
    this.#orphans = undefined;
    const ended = (): boolean => unwanted.every(({ exit }) => exit);
    for (const remote of unwanted) remote.signal("drain");
    await this.#deps.untilOrTimeout(stopGraceMs, ended);
    for (const remote of unwanted) remote.signal("SIGTERM");
    await this.#deps.until(ended);
  }

  placementFor(spec: ChildSpec): Placement {
    const { id, digest, recipe = null } = spec;
    let adopted = this.#adopted.get(id);
    this.#adopted.delete(id);
    const spawnRemote: RemoteSpawner = ({ incarnation, restarts, standby }, listener) => {
      const assignment = { ticket: uniqueId(), id, digest, life: incarnation, restarts };
      const remote =
        adopted ?? new RemoteProcess(assignment, { ...assignment, recipe, held: standby });
      adopted = undefined;
      this.#specs.set(remote, spec);
      remote.attach(listener);
      if (remote.machine) this.#rememberMachine(remote, remote.machine);
      else this.#enqueue(remote);
      return (signal) => {
        remote.signal(signal);
        if (!remote.machine) this.#place(remote);
      };
    };
    const offer = spec.machine ? this.#assembly.offerOf(id) : undefined;
    const inherited = offer && { state: "active", ready: true, ...offer };
    return { spawnRemote, orphan: adopted?.assignment, inherited };
  }

  handleNotification({ type: _, ...notification }: ChildNotification): void {
    // Output is logged and published by the machine where it was written.
    if ("death" in notification)
      this.#deps.bus.publish(systemTopics.death, publicPartOf(notification));
  }

  keepSpares(): void {}

  /** A machine that leaves before it has answered cleans its home when it rejoins. */
  async cleanHomes(cleaning: Cleaning): Promise<number> {
    const { bus, caller, children, closing } = this.#deps;
    if (cleaning.erasure) children.eraseOutput();
    const cleanOn = async ({ id, machine }: { id: string; machine: string }): Promise<number> => {
      const over = new AbortController();
      const hasLeft = (): boolean => !bus.table.node(id);
      const abort = (): void => over.abort();
      this.#deps.until(() => over.signal.aborted || hasLeft()).then(abort, abort);
      try {
        const options = { signal: over.signal, awaited: true };
        return Number(
          await caller.ask(supervisorOf(machine), systemCalls.forget, cleaning, options),
        );
      } catch (error) {
        closing.throwIfAborted();
        if (over.signal.aborted) return 0;
        throw error;
      } finally {
        abort();
      }
    };
    const counts = await Promise.all(bus.table.machines().map(cleanOn));
    return counts.reduce((sum, count) => sum + count, 0);
  }

  rows(): ProcessRow[] {
    return [...this.#machines.values()].flatMap(({ status }) => status?.rows ?? []);
  }

  #syncMachines(): void {
    const rows = new Map(this.#deps.bus.table.machines().map((row) => [row.incarnation, row]));
    const lost = [...this.#machines].filter(([leaseId]) => !rows.has(leaseId));
    for (const [leaseId] of lost) this.#machines.delete(leaseId);
    for (const [leaseId, { machine }] of rows)
      if (!this.#machines.has(leaseId)) this.#machines.set(leaseId, this.#connect(machine));
    for (const [, machine] of lost) machine.markLost();
    for (const remote of this.#queue) this.#place(remote);
  }

  #connect(name: string): RemoteMachine {
    return new RemoteMachine(this.#deps, name, {
      onRefused: (remote) => (remote.start ? this.#enqueue(remote) : remote.end(unknownExit)),
      onOrphan: (remote) => (this.#orphans ? this.#orphans.push(remote) : remote.signal("SIGKILL")),
      onChange: () => {
        for (const remote of this.#queue) this.#place(remote);
        this.changes.fire();
      },
    });
  }

  #enqueue(remote: RemoteProcess): void {
    this.#queue.add(remote);
    this.#place(remote);
  }

  #place(remote: RemoteProcess): void {
    const { id, machine: pin, awaitsMachine } = this.#specs.get(remote) as ChildSpec;
    const all = [...this.#machines.values()];
    const available = all.filter(({ name, acceptsWork }) => acceptsWork && (pin ?? name) === name);
    // Prefer machines that will stay. A machine that joined for one command would leave during the
    // work.
    const staying = available.filter(({ status }) => status?.serving);
    const candidates = staying.length > 0 ? staying : available;
    // Workers are spread by their own number, so that each machine takes its share of the sessions.
    const loadOf = ({ processes }: RemoteMachine): number =>
      [...processes.values()].filter((each) => !isWorker(id) || isWorker(each.assignment.id))
        .length;
    const [leastLoaded] = candidates.toSorted((a, b) => loadOf(a) - loadOf(b));
    const chosen =
      candidates.find(({ name }) => name === this.#lastMachines.get(pluginOf(id))) ?? leastLoaded;
    const absent = pin && !all.some(({ name, status }) => name === pin && !status?.leaving);
    if (remote.signals.some((signal) => signal !== "takeOver")) {
      remote.end({ code: null, signal: "SIGTERM", outside: true });
    } else if (chosen) {
      if (this.#awaitingMachine.delete(remote))
        remote.emit({ type: "reported", report: { state: "starting", ready: false } });
      chosen.assign(remote);
      this.#rememberMachine(remote, chosen);
    } else if (absent && !awaitsMachine) {
      remote.emit({
        type: "reported",
        report: startFailureReport(`its machine, "${pin}", is not up.`),
      });
      remote.end({ code: 1, signal: null });
    } else if (absent && !this.#awaitingMachine.has(remote)) {
      this.#awaitingMachine.add(remote);
      remote.emit({ type: "reported", report: { state: "waiting", ready: false, awaits: pin } });
    }
    if (remote.exit || remote.machine) this.#queue.delete(remote);
  }

  #rememberMachine(remote: RemoteProcess, { name }: { name: string }): void {
    const { id, kind } = this.#specs.get(remote) as ChildSpec;
    if (kind === "plugin") this.#lastMachines.set(pluginOf(id), name);
  }
}

/** Returns the plugin that a child belongs to, as `NAME:next` and `NAME:unmount` do to NAME. */
function pluginOf(id: string): string {
  return isWorker(id) ? "" : id.replace(/:.*/s, "");
}
