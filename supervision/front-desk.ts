import { isDeepStrictEqual } from "node:util";
import type { Provider, Registration, Request } from "../protocol/bus.ts";
import { LogosError } from "../protocol/errors.ts";
import { isObject } from "../protocol/json.ts";
import type { Capability, ExpectedNode, Outcome } from "../protocol/messages.ts";
import { checkSessionId, systemCalls, systemNodes } from "../protocol/names.ts";
import { Pulse } from "../protocol/pulse.ts";
import type { ProcessRow } from "./children.ts";
import { type Demand, type Hold, Holds } from "./holds.ts";
import type { ProcessId } from "./process-id.ts";
import type { System, SystemPlan } from "./system.ts";

export type Joined = SystemPlan["settings"] & {
  supervisor: ProcessId;
  warnings: string[];
  alreadyUp: boolean;
};

type Args = { client: string; hold: Hold; process: ProcessId | null; session: string };

const { join, leave, wake, ps } = systemCalls;
const provides = [join, leave, wake, ps].map((name): Capability => ({ name, effect: "read" }));

/** What the supervisor offers on the bus. Every call is harmless to repeat. */
export class FrontDesk implements Provider {
  readonly holds: Holds;
  readonly #system: System;
  readonly #opened = new Pulse();
  readonly #closing = new AbortController();
  #registered: ExpectedNode[] | undefined;

  constructor(system: System, tell: (demand: Demand) => void) {
    this.holds = new Holds(system.bus, tell);
    this.#system = system;
    // At once, so that the router has a resident while the plugins load.
    this.#register(undefined);
  }

  /** Brings the supervisor's row, and its list of clients, up to date. */
  review(): void {
    const expects = [{ id: systemNodes.supervisor, provides }, ...this.#system.expected()];
    // Every node is sent this row, schemas and all, so a restart that changes nothing must not send it.
    if (!isDeepStrictEqual(expects, this.#registered)) this.#register(expects);
    this.#registered = expects;
    this.#opened.fire();
    this.holds.review();
  }

  close(): void {
    this.#closing.abort(new LogosError("stopping", "Logos is stopping."));
  }

  async answer({ name, args }: Request): Promise<Outcome> {
    const { client, hold, process, session } = (isObject(args) ? args : {}) as Args;
    const { signal } = this.#closing;
    if (name === ps) return { result: this.#rows() };
    if (name === leave) {
      this.holds.remove(client);
      // So that the last client can wait for the system to be gone.
      return { result: signal.aborted };
    }
    await this.#opened.until(() => this.#registered !== undefined, signal);
    signal.throwIfAborted();
    if (name === join) {
      const { plan, self: supervisor } = this.#system;
      const alreadyUp = this.holds.add(client, hold, process ?? undefined);
      const warnings = this.#system.warnings();
      return { result: { ...plan.settings, supervisor, warnings, alreadyUp } satisfies Joined };
    }
    if (name !== wake) throw new LogosError("unknown_tool", `The supervisor has no ${name}.`);
    await this.#system.wake(checkSessionId(session), signal);
    return { result: null };
  }

  #register(expects: ExpectedNode[] | undefined): void {
    const row: Registration = {
      id: systemNodes.supervisor,
      role: "tool",
      epoch: 0,
      provides,
      expects,
    };
    // A refusal closes the bus, and that fails the supervisor.
    this.#system.bus.register(row, this).catch(() => {});
  }

  #rows(): ProcessRow[] {
    const self: ProcessRow = {
      id: systemNodes.supervisor,
      kind: "supervisor",
      state: this.#closing.signal.aborted ? "stopping" : "active",
      pid: process.pid,
      provides: [],
      waitingFor: [],
      restarts: 0,
    };
    return [self, ...this.#system.children.all().map((child) => child.row())];
  }
}
