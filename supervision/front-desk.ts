import { isDeepStrictEqual } from "node:util";
import type { Provider, Registration, Request } from "../protocol/bus.ts";
import { LogosError } from "../protocol/errors.ts";
import { isObject, type Json } from "../protocol/json.ts";
import type { Capability, Outcome } from "../protocol/messages.ts";
import { checkPluginName, checkSessionId, systemCalls, systemNodes } from "../protocol/names.ts";
import type { Trial } from "../protocol/suspicion.ts";
import type { Hold } from "./holds.ts";
import { LastLook } from "./last-look.ts";
import type { ProcessId } from "./os/process-id.ts";
import type { SystemPlan } from "./plan.ts";
import { type ProcessRow, plainRow } from "./roster.ts";
import type { System } from "./system.ts";

export type Joined = SystemPlan["settings"] & {
  supervisor: ProcessId;
  warnings: string[];
  alreadyUp: boolean;
  serving: boolean;
};

/** `plugin` is an entry of the config's `plugins`, with paths from the config's folder. */
export type AssemblyArgs = { name: string; plugin?: Json; parent?: string; force?: boolean };

type Args = AssemblyArgs & {
  client: string;
  hold: Hold;
  process: ProcessId | null;
  session: string;
  node?: string;
  resumes?: boolean;
  urgent?: boolean;
  since?: number;
};

const { join, leave, wake, dequeue, remove, trial, ps } = systemCalls;
const { mount, swap, unmount, restart, configure } = systemCalls;
const provides = [
  join,
  leave,
  wake,
  dequeue,
  remove,
  trial,
  ps,
  mount,
  swap,
  unmount,
  restart,
  configure,
].map((name): Capability => ({ name, effect: "idempotent" }));

/** What the supervisor offers on the bus. Every call is harmless to repeat under the same id. */
export class FrontDesk implements Provider {
  readonly #system: System;
  readonly #changing = new Map<string, Promise<Json>>();
  readonly #look = new LastLook();
  #row: Registration | undefined;

  constructor(system: System) {
    this.#system = system;
    // At once, so that the router has a resident while the plugins load.
    this.#register(undefined);
  }

  /** Brings the supervisor's row, and its list of clients, up to date. */
  review(): void {
    const { roster } = this.#system;
    if (this.#look.differs(roster.sources()))
      this.#register([{ id: systemNodes.supervisor, provides }, ...roster.expected()]);
    this.#system.review();
  }

  async answer(request: Request): Promise<Outcome> {
    const { stage, roster, holds, sessions, self: supervisor } = this.#system;
    const { client, hold, process, session, node, resumes, urgent, since } = argsOf(request);
    if (request.name === ps) return { result: this.#rows() };
    if (request.name === leave) {
      holds.remove(client);
      // So that the last client can wait for the system to be gone.
      return { result: stage.closing.aborted };
    }
    await stage.until(() => this.#row?.expects !== undefined);
    if (request.name === join) {
      const alreadyUp = holds.add(client, hold, process ?? undefined);
      stage.changes.fire();
      const warnings = roster.warnings();
      return {
        result: {
          ...stage.plan.settings,
          supervisor,
          warnings,
          alreadyUp,
          serving: holds.serving,
        } satisfies Joined,
      };
    }
    if (request.name === wake) {
      if (node === undefined)
        await sessions.wake(checkSessionId(session), { resumes, urgent, since });
      else this.#system.wakePlugin(node);
      return { result: null };
    }
    if (request.name === dequeue) return { result: sessions.dequeue(session) };
    if (request.name === trial) {
      await this.#system.trials.answer(request.args as Trial);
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
    if (request.name === remove) {
      const { session, force } = argsOf(request);
      return this.#system.sessions.remove(checkSessionId(session), force === true);
    }
    if (request.name === restart) {
      const id = String(argsOf(request).name);
      await this.#system.restart(id);
      return roster.rows().find((row) => row.id === id) ?? null;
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
      epoch: this.#system.epoch,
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
    const { roster, sessions } = this.#system;
    const queued = sessions.queued().map((id) => plainRow(id, "harness", "queued"));
    return [roster.ownRow(), ...roster.rows(), ...queued, ...roster.spareRows()];
  }
}

function argsOf({ args }: Request): Args {
  return (isObject(args) ? args : {}) as Args;
}
