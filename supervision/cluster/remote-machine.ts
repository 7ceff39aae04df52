// The leader's end of the leader protocol, for one machine. `ClusterBackend` keeps a
// `RemoteMachine` for as long as that machine owns its lease. It runs two loops: one sends starts
// and signals with `logos:assign`, and one polls for status with `logos:watch`.
import { setTimeout as sleep } from "node:timers/promises";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { supervisorOf, systemCalls } from "../../protocol/names.ts";
import type { SupervisorContext } from "../context.ts";
import { unknownExit } from "../os/os-process.ts";
import type { AssignArgs, AssignmentStatus, MachineStatus, WatchArgs } from "./leader-protocol.ts";
import { RemoteProcess } from "./remote-process.ts";

export type RemoteMachineDeps = Pick<SupervisorContext, "bus" | "caller" | "closing">;

interface RemoteMachineListener {
  /** The machine refused to start this process, so another machine may. */
  onRefused(remote: RemoteProcess): void;
  /** The machine is running a process that this leader did not start. */
  onOrphan(remote: RemoteProcess): void;
  onChange(): void;
}

const retryMs = 50;

export class RemoteMachine {
  readonly name: string;
  readonly processes = new Map<string, RemoteProcess>();
  /** The last status that the machine reported. */
  status: MachineStatus | undefined;
  readonly #deps: RemoteMachineDeps;
  readonly #listener: RemoteMachineListener;
  readonly #unsent = new Set<RemoteProcess>();
  readonly #changes = new ChangeSignal();
  readonly #lost = new AbortController();
  readonly #stopped: AbortSignal;

  constructor(deps: RemoteMachineDeps, name: string, listener: RemoteMachineListener) {
    this.name = name;
    this.#deps = deps;
    this.#listener = listener;
    this.#stopped = AbortSignal.any([this.#lost.signal, deps.closing]);
    for (const work of [() => this.#watch(), () => this.#sendCommands()]) void this.#repeat(work);
  }

  get acceptsWork(): boolean {
    return this.status?.leaving === false && !!this.#deps.bus.table.node(supervisorOf(this.name));
  }

  assign(remote: RemoteProcess): void {
    remote.machine = this;
    this.processes.set(remote.assignment.ticket, remote);
    this.send(remote);
  }

  forget(remote: RemoteProcess): void {
    this.processes.delete(remote.assignment.ticket);
  }

  /** Queues the process's start and signals for the next `logos:assign`. */
  send(remote: RemoteProcess): void {
    this.#unsent.add(remote);
    this.#changes.fire();
  }

  /**
   * Ends every process of a machine whose lease has run out. The machine has killed them by then.
   */
  markLost(): void {
    this.#lost.abort();
    const why = `was on "${this.name}", which lost its lease`;
    for (const remote of [...this.processes.values()]) remote.end({ ...unknownExit, why });
  }

  async #repeat(work: () => Promise<void>): Promise<void> {
    let reported: string | undefined;
    while (!this.#stopped.aborted) {
      try {
        await work();
        reported = undefined;
      } catch (error) {
        // These errors end when the machine's supervisor is back. Any other may last, so it is
        // logged.
        const isTransient = hasCode(error, "no_recipient", "link_lost", "stopping", "timeout");
        const message = `Cannot direct the machine "${this.name}": ${messageOf(error)}`;
        if (!isTransient && !this.#stopped.aborted && message !== reported) console.error(message);
        reported = message;
        await sleep(retryMs);
      }
    }
  }

  #ask(call: string, args: WatchArgs | AssignArgs): Promise<Json> {
    const options = { signal: this.#stopped, awaited: true };
    return this.#deps.caller.ask(supervisorOf(this.name), call, args as Json, options);
  }

  async #watch(): Promise<void> {
    const { shift, version: after = 0 } = this.status ?? {};
    const machineStatus = (await this.#ask(systemCalls.watch, { shift, after })) as MachineStatus;
    this.#stopped.throwIfAborted();
    this.status = machineStatus;
    const reported = new Set(machineStatus.lives.map(({ ticket }) => ticket));
    for (const remote of machineStatus.shift === shift ? [] : [...this.processes.values()]) {
      if (remote.status && !reported.has(remote.assignment.ticket)) remote.end(unknownExit);
      else this.send(remote);
    }
    for (const status of machineStatus.lives) this.#update(status);
    this.#listener.onChange();
  }

  #update(status: AssignmentStatus): void {
    const { ticket, id, digest, life, restarts, end } = status;
    const known = this.processes.get(ticket);
    if (known && end === "refused") {
      this.forget(known);
      Object.assign(known, { machine: undefined, status: undefined });
      this.#listener.onRefused(known);
    } else if (known) known.update(status);
    else if (!end) {
      const remote = new RemoteProcess({ ticket, id, digest, life, restarts });
      this.processes.set(ticket, Object.assign(remote, { machine: this, status }));
      this.#listener.onOrphan(remote);
    }
  }

  async #sendCommands(): Promise<void> {
    await this.#changes.until(() => this.#unsent.size > 0, this.#stopped);
    const pending = [...this.#unsent].filter(({ machine, exit }) => machine === this && !exit);
    this.#unsent.clear();
    const orders = pending.map(({ assignment: { ticket }, start, status, signals }) => ({
      ticket,
      start: status ? undefined : start,
      signals: [...signals],
    }));
    await this.#ask(systemCalls.assign, { shift: this.status?.shift ?? "", orders }).catch(
      (error) => {
        for (const remote of pending) this.#unsent.add(remote);
        throw error;
      },
    );
  }
}
