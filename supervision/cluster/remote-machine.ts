import { setTimeout as sleep } from "node:timers/promises";
import { Pulse } from "../../protocol/async/change-signal.ts";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { supervisorOf, systemCalls } from "../../protocol/names.ts";
import type { Stage } from "../context.ts";
import { unseenExit } from "../os/os-process.ts";
import type { Bulletin, LifeView, Orders, Watch } from "./leader-protocol.ts";
import { FarLife } from "./remote-process.ts";

interface Overseer {
  /** It was never begun here, and can be elsewhere. */
  takeBack(life: FarLife): void;
  /** It runs here, and this leader did not ask for it. */
  found(life: FarLife): void;
  changed(): void;
}

const pauseMs = 50;

/** The leader's dealings with one machine, for as long as that keeps its lease. */
export class FarMachine {
  readonly name: string;
  readonly lives = new Map<string, FarLife>();
  /** The last that it said. */
  bulletin: Bulletin | undefined;
  readonly #stage: Stage;
  readonly #overseer: Overseer;
  readonly #unsent = new Set<FarLife>();
  readonly #changes = new Pulse();
  readonly #gone = new AbortController();
  readonly #over: AbortSignal;

  constructor(stage: Stage, name: string, overseer: Overseer) {
    this.name = name;
    this.#stage = stage;
    this.#overseer = overseer;
    this.#over = AbortSignal.any([this.#gone.signal, stage.closing]);
    for (const work of [() => this.#watch(), () => this.#sendOrders()]) void this.#repeat(work);
  }

  get takesWork(): boolean {
    return (
      this.bulletin?.leaving === false && !!this.#stage.bus.table.node(supervisorOf(this.name))
    );
  }

  take(life: FarLife): void {
    life.machine = this;
    this.lives.set(life.assignment.ticket, life);
    this.send(life);
  }

  send(life: FarLife): void {
    this.#unsent.add(life);
    this.#changes.fire();
  }

  /** Its lease has run out, so whatever it ran has been killed. */
  lose(): void {
    this.#gone.abort();
    const why = `was on "${this.name}", which lost its lease`;
    for (const life of [...this.lives.values()]) life.end({ ...unseenExit, why });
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

  #ask(call: string, args: Watch | Orders): Promise<Json> {
    const options = { signal: this.#over, awaited: true };
    return this.#stage.caller.ask(supervisorOf(this.name), call, args as Json, options);
  }

  async #watch(): Promise<void> {
    const { shift, version: after = 0 } = this.bulletin ?? {};
    const bulletin = (await this.#ask(systemCalls.watch, { shift, after })) as Bulletin;
    this.#over.throwIfAborted();
    this.bulletin = bulletin;
    const told = new Set(bulletin.lives.map(({ ticket }) => ticket));
    for (const life of bulletin.shift === shift ? [] : [...this.lives.values()]) {
      if (life.view && !told.has(life.assignment.ticket)) life.end(unseenExit);
      else this.send(life);
    }
    for (const view of bulletin.lives) this.#see(view);
    this.#overseer.changed();
  }

  #see(view: LifeView): void {
    const { ticket, id, digest, life: nth, restarts, end } = view;
    const known = this.lives.get(ticket);
    if (known && end === "refused") {
      this.lives.delete(ticket);
      Object.assign(known, { machine: undefined, view: undefined });
      this.#overseer.takeBack(known);
    } else if (known) known.see(view);
    else if (!end) {
      const life = new FarLife({ ticket, id, digest, life: nth, restarts });
      this.lives.set(ticket, Object.assign(life, { machine: this, view }));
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
    await this.#ask(systemCalls.assign, { shift: this.bulletin?.shift ?? "", orders }).catch(
      (error) => {
        for (const life of lives) this.#unsent.add(life);
        throw error;
      },
    );
  }
}
