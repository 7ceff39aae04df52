import { isDeepStrictEqual } from "node:util";
import type { Provider, Registration, Request } from "../protocol/bus.ts";
import { LogosError } from "../protocol/errors.ts";
import { isObject, type Json } from "../protocol/json.ts";
import type { Capability, Outcome } from "../protocol/messages.ts";
import { checkPluginName, checkSessionId, systemCalls, systemNodes } from "../protocol/names.ts";
import { type Demand, type Hold, Holds } from "./holds.ts";
import type { SystemPlan } from "./plan.ts";
import type { ProcessId } from "./process-id.ts";
import type { ProcessRow } from "./roster.ts";
import type { System } from "./system.ts";

export type Joined = SystemPlan["settings"] & {
  supervisor: ProcessId;
  warnings: string[];
  alreadyUp: boolean;
};

/** `plugin` is an entry of the config's `plugins`, with paths from the config's folder. */
export type AssemblyArgs = { name: string; plugin?: Json; parent?: string; force?: boolean };

type Args = AssemblyArgs & {
  client: string;
  hold: Hold;
  process: ProcessId | null;
  session: string;
};

const { join, leave, wake, ps, mount, swap, unmount, configure } = systemCalls;
const provides = [join, leave, wake, ps, mount, swap, unmount, configure].map(
  (name): Capability => ({ name, effect: "idempotent" }),
);

/** What the supervisor offers on the bus. Every call is harmless to repeat under the same id. */
export class FrontDesk implements Provider {
  readonly holds: Holds;
  readonly #system: System;
  readonly #changing = new Map<string, Promise<Json>>();
  #row: Registration | undefined;

  constructor(system: System, tell: (demand: Demand) => void) {
    this.holds = new Holds(system.stage.bus, tell);
    this.#system = system;
    // At once, so that the router has a resident while the plugins load.
    this.#register(undefined);
  }

  /** Brings the supervisor's row, and its list of clients, up to date. */
  review(): void {
    this.#register([{ id: systemNodes.supervisor, provides }, ...this.#system.roster.expected()]);
    this.holds.review();
  }

  async answer(request: Request): Promise<Outcome> {
    const { stage, roster, self: supervisor } = this.#system;
    const { client, hold, process, session } = argsOf(request);
    if (request.name === ps) return { result: this.#rows() };
    if (request.name === leave) {
      this.holds.remove(client);
      // So that the last client can wait for the system to be gone.
      return { result: stage.closing.aborted };
    }
    await stage.until(() => this.#row?.expects !== undefined);
    if (request.name === join) {
      const alreadyUp = this.holds.add(client, hold, process ?? undefined);
      const warnings = roster.warnings();
      return {
        result: { ...stage.plan.settings, supervisor, warnings, alreadyUp } satisfies Joined,
      };
    }
    if (request.name === wake) {
      await this.#system.wake(checkSessionId(session));
      return { result: null };
    }
    const { id } = request;
    const change =
      this.#changing.get(id) ?? this.#change(request).finally(() => this.#changing.delete(id));
    this.#changing.set(id, change);
    return { result: await change };
  }

  async #change(request: Request): Promise<Json> {
    const { stage, assembly, roster } = this.#system;
    if (request.name === configure) return this.#system.configure(request.args);
    if (!provides.some(({ name }) => name === request.name)) {
      throw new LogosError("unknown_tool", `The supervisor has no ${request.name}.`);
    }
    const { plugin, parent, force } = argsOf(request);
    const name = checkPluginName(argsOf(request).name);
    if (request.name === unmount)
      return { left: await assembly.unmount(name, force === true, request.id) };
    const spec = plugin === undefined ? undefined : await stage.plan.check(plugin);
    if (request.name === swap) await assembly.swap(name, spec);
    else
      await assembly.mount(
        name,
        spec,
        request.id,
        parent === undefined ? parent : checkPluginName(parent),
      );
    return roster.rows().find(({ id }) => id === name) ?? null;
  }

  #register(expects: Registration["expects"]): void {
    const { stage, roster } = this.#system;
    const approval = roster.approval();
    const row: Registration = {
      id: systemNodes.supervisor,
      role: "tool",
      epoch: 0,
      provides,
      expects,
      approval,
    };
    // Every node is sent this row, schemas and all, so a restart that changes nothing must not send it.
    if (isDeepStrictEqual(row, this.#row)) return;
    this.#row = row;
    stage.announce(stage.bus.register(row, this));
  }

  #rows(): ProcessRow[] {
    const self: ProcessRow = {
      id: systemNodes.supervisor,
      kind: "supervisor",
      state: this.#system.stage.closing.aborted ? "stopping" : "active",
      pid: process.pid,
      provides: [],
      waitingFor: [],
      restarts: 0,
    };
    return [self, ...this.#system.roster.rows()];
  }
}

function argsOf({ args }: Request): Args {
  return (isObject(args) ? args : {}) as Args;
}
