import type { Provider, Registration, Request } from "../protocol/bus.ts";
import { LogosError } from "../protocol/errors.ts";
import { isObject, type Json } from "../protocol/json.ts";
import type { Capability, Outcome } from "../protocol/messages.ts";
import { checkSessionId, systemCalls, systemNodes } from "../protocol/names.ts";
import type { ProcessRow } from "./children.ts";
import type { System, SystemPlan } from "./system.ts";

/**
 * How a client keeps the system running: not at all, while it is connected (`run`, and `up` in the
 * foreground), or until `down`.
 */
export type Hold = "none" | "run" | "up" | "detached";

export type Joined = SystemPlan["settings"] & { warnings: string[]; alreadyUp: boolean };

const { join, leave, wake, ps, down } = systemCalls;
const provides = [join, leave, wake, ps, down].map((name): Capability => ({ name, effect: "read" }));

/** What the supervisor offers on the bus. Every call is harmless to repeat. */
export class FrontDesk implements Provider {
  readonly #system: System;
  readonly #stop: () => void;
  readonly #holds = new Map<string, Hold>();
  readonly #closing = new AbortController();
  #registered = "";
  #launcherPresent = true;

  constructor(system: System, stop: () => void) {
    this.#system = system;
    this.#stop = stop;
  }

  /** Brings the supervisor's row, and its list of clients, up to date. */
  review(): void {
    const { bus } = this.#system;
    const expects = [{ id: systemNodes.supervisor, provides }, ...this.#system.expected()];
    // The schemas are left out of the comparison: they change only with a new life.
    const lives = this.#system.children.of("plugin", "model").map((child) => [
      child.running && child.context.restarts,
      child.failure,
    ]);
    if (JSON.stringify(lives) !== this.#registered) {
      this.#registered = JSON.stringify(lives);
      const row: Registration = { id: systemNodes.supervisor, role: "tool", epoch: 0, provides, expects };
      bus.register(row, this).catch(this.#stop);
    }
    for (const [client, hold] of this.#holds) {
      if (hold !== "detached" && bus.connected && !bus.table.node(client)) this.#holds.delete(client);
    }
    if (this.#unwanted) this.#stop();
  }

  /** The process that started this one held it up until now. */
  launcherLeft(): void {
    this.#launcherPresent = false;
  }

  close(): void {
    this.#closing.abort(new LogosError("stopping", "Logos is stopping."));
  }

  async answer({ name, args }: Request): Promise<Outcome> {
    const { client, hold, session } = isObject(args) ? args : ({} as Record<string, Json>);
    if (name === ps) return { result: this.#rows() };
    if (name === leave) return { result: this.#leave(String(client)) };
    if (name === down) {
      this.#stop();
      return { result: null };
    }
    this.#closing.signal.throwIfAborted();
    if (name === join) return { result: this.#join(String(client), hold as Hold) };
    if (name !== wake) throw new LogosError("unknown_tool", `The supervisor has no ${name}.`);
    await this.#system.wake(checkSessionId(session as string), this.#closing.signal);
    return { result: null };
  }

  get #unwanted(): boolean {
    return !this.#launcherPresent && this.#holds.size === 0;
  }

  #join(client: string, hold: Hold): Joined {
    const alreadyUp = [...this.#holds].some(([other, held]) => other !== client && held !== "run");
    if (hold !== "none" && !(hold === "detached" && [...this.#holds.values()].includes(hold))) {
      this.#holds.set(client, hold);
    }
    return { ...this.#system.plan.settings, warnings: this.#system.warnings(), alreadyUp };
  }

  /** Tells whether the system is stopping, so that the last client can wait for it to be gone. */
  #leave(client: string): boolean {
    if (this.#holds.get(client) !== "detached") this.#holds.delete(client);
    if (this.#unwanted) this.#stop();
    return this.#closing.signal.aborted;
  }

  #rows(): ProcessRow[] {
    const self: ProcessRow = {
      id: systemNodes.supervisor,
      kind: "supervisor",
      state: this.#closing.signal.aborted ? "stopping" : "active",
      pid: process.pid,
      provides: provides.map(({ name }) => name),
      waitingFor: [],
      restarts: 0,
    };
    return [self, ...this.#system.children.all().map((child) => child.row())];
  }
}
