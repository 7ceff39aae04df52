import { setTimeout as sleep } from "node:timers/promises";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { supervisorOf, systemCalls } from "../../protocol/names.ts";
import type { SupervisorContext } from "../context.ts";
import { unknownExit } from "../os/os-process.ts";
import type { AssignArgs, AssignmentStatus, MachineStatus, WatchArgs } from "./leader-protocol.ts";
import { RemoteProcess } from "./remote-process.ts";

interface Overseer {
  /** It was never begun here, and can be elsewhere. */
  takeBack(life: RemoteProcess): void;
  /** It runs here, and this leader did not ask for it. */
  found(life: RemoteProcess): void;
  changed(): void;
}

const pauseMs = 50;

/** The leader's dealings with one machine, for as long as that keeps its lease. */
export class RemoteMachine {
  readonly name: string;
  readonly processes = new Map<string, RemoteProcess>();
  /** The last that it said. */
  status: MachineStatus | undefined;
  readonly #stage: SupervisorContext;
  readonly #overseer: Overseer;
  readonly #unsent = new Set<RemoteProcess>();
  readonly #changes = new ChangeSignal();
  readonly #gone = new AbortController();
  readonly #over: AbortSignal;

  constructor(stage: SupervisorContext, name: string, overseer: Overseer) {
    this.name = name;
    this.#stage = stage;
    this.#overseer = overseer;
    this.#over = AbortSignal.any([this.#gone.signal, stage.closing]);
    for (const work of [() => this.#watch(), () => this.#sendOrders()]) void this.#repeat(work);
  }

  get acceptsWork(): boolean {
    return this.status?.leaving === false && !!this.#stage.bus.table.node(supervisorOf(this.name));
  }

  assign(life: RemoteProcess): void {
    life.machine = this;
    this.processes.set(life.assignment.ticket, life);
    this.send(life);
  }

  send(life: RemoteProcess): void {
    this.#unsent.add(life);
    this.#changes.fire();
  }

  /** Its lease has run out, so whatever it ran has been killed. */
  markLost(): void {
    this.#gone.abort();
    const why = `was on "${this.name}", which lost its lease`;
    for (const life of [...this.processes.values()]) life.end({ ...unknownExit, why });
  }

  async #repeat(work: () => Promise<void>): Promise<void> {
    let told: string | undefined;
    while (!this.#over.aborted) {
      try {
        await work();
        told = undefined;
      } catch (error) {
        // These pass when the machine's supervisor is back. Any other may not, so it is logged.
        const away = hasCode(error, "no_recipient", "link_lost", "stopping", "timeout");
        const message = `Cannot direct the machine "${this.name}": ${messageOf(error)}`;
        if (!away && !this.#over.aborted && message !== told) console.error(message);
        told = message;
        await sleep(pauseMs);
      }
    }
  }

  #ask(call: string, args: WatchArgs | AssignArgs): Promise<Json> {
    const options = { signal: this.#over, awaited: true };
    return this.#stage.caller.ask(supervisorOf(this.name), call, args as Json, options);
  }

  async #watch(): Promise<void> {
    const { shift, version: after = 0 } = this.status ?? {};
    const bulletin = (await this.#ask(systemCalls.watch, { shift, after })) as MachineStatus;
    this.#over.throwIfAborted();
    this.status = bulletin;
    const told = new Set(bulletin.lives.map(({ ticket }) => ticket));
    for (const life of bulletin.shift === shift ? [] : [...this.processes.values()]) {
      if (life.view && !told.has(life.assignment.ticket)) life.end(unknownExit);
      else this.send(life);
    }
    for (const view of bulletin.lives) this.#see(view);
    this.#overseer.changed();
  }

  #see(view: AssignmentStatus): void {
    const { ticket, id, digest, life: nth, restarts, end } = view;
    const known = this.processes.get(ticket);
    if (known && end === "refused") {
      this.processes.delete(ticket);
      Object.assign(known, { machine: undefined, view: undefined });
      this.#overseer.takeBack(known);
    } else if (known) known.update(view);
    else if (!end) {
      const life = new RemoteProcess({ ticket, id, digest, life: nth, restarts });
      this.processes.set(ticket, Object.assign(life, { machine: this, view }));
      this.#overseer.found(life);
    }
  }

  async #sendOrders(): Promise<void> {
    await this.#changes.until(() => this.#unsent.size > 0, this.#over);
    const lives = [...this.#unsent].filter(({ machine, exit }) => machine === this && !exit);
    this.#unsent.clear();
    const orders = lives.map(({ assignment: { ticket }, start, view, signals }) => ({
      ticket,
      start: view ? undefined : start,
      signals: [...signals],
    }));
    await this.#ask(systemCalls.assign, { shift: this.status?.shift ?? "", orders }).catch(
      (error) => {
        for (const life of lives) this.#unsent.add(life);
        throw error;
      },
    );
  }
}
