import { isDeepStrictEqual } from "node:util";
import { RunningCalls } from "../actors/node/running-calls.ts";
import type { Stop } from "../protocol/async/cancel-token.ts";
import type { Provider, Registration, Report, Request } from "../protocol/bus/bus.ts";
import type { Trial } from "../protocol/calls/poison-call-tracker.ts";
import { LogosError } from "../protocol/errors.ts";
import { isObject, type Json } from "../protocol/json.ts";
import type { Capability, Outcome } from "../protocol/messages.ts";
import { checkPluginName, checkSessionId, systemCalls, systemNodes } from "../protocol/names.ts";
import type { Host, Visit } from "./local/backend.ts";
import type { WakeOptions } from "./sessions/admission.ts";
import { LastLook } from "./status/change-detector.ts";
import { type ProcessRow, plainRow } from "./status/reporter.ts";
import type { System } from "./system.ts";

/** What a cluster's leader tells a machine that a client is joining. */
export type Tidings = { warnings: string[]; digest?: string; machine?: string };

/** `plugin` is an entry of the config's `plugins`, with paths from the config's folder. */
export type AssemblyArgs = { name: string; plugin?: Json; parent?: string; force?: boolean };

export type Args = AssemblyArgs &
  Visit &
  WakeOptions & { session: string; node?: string; starting?: boolean };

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
  readonly #epoch: number;
  readonly #host: Host | undefined;
  readonly #changing = new Map<string, Promise<Json>>();
  readonly #wakes = new RunningCalls();
  readonly #look = new LastLook();
  #row: Registration | undefined;

  /** A cluster's leader has no `host`, since clients hold their own machines. */
  constructor(system: System, epoch: number, host?: Host) {
    this.#system = system;
    this.#epoch = epoch;
    this.#host = host;
    // At once, so that the router has a resident while the plugins load.
    this.#register(undefined);
  }

  /** Brings the supervisor's row up to date. */
  review(): void {
    const { roster } = this.#system;
    if (this.#look.differs(roster.sources()))
      this.#register([{ id: systemNodes.supervisor, provides }, ...roster.expected()]);
  }

  async answer(request: Request, report: Report): Promise<Outcome> {
    const { stage, roster, sessions } = this.#system;
    const args = argsOf(request);
    const { session, node } = args;
    if (request.name === ps) return { result: this.#rows() };
    if (request.name === leave) return { result: this.#host?.leave(args) ?? false };
    if (request.name === wake && node === undefined)
      return this.#wakes.join(request, report, (stop) => this.#wakeSession(args, stop));
    await this.#started();
    if (request.name === join) {
      const warnings = roster.warnings();
      const { digest, settings } = stage.plan.cluster ?? {};
      const tidings: Tidings = { warnings, digest, machine: settings?.machine };
      return { result: this.#host?.join(args, warnings) ?? tidings };
    }
    if (request.name === wake && node !== undefined) {
      this.#system.wakePlugin(node);
      return { result: null };
    }
    if (request.name === dequeue)
      return { result: sessions.withdraw(session, args.starting === true) };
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

  cancel(id: string): void {
    this.#wakes.cancel(id);
  }

  #started(): Promise<void> {
    return this.#system.stage.until(() => this.#row?.expects !== undefined);
  }

  async #wakeSession(args: Args, stop: Stop): Promise<Outcome> {
    await this.#started();
    await this.#system.sessions.wake(checkSessionId(args.session), args, stop);
    return { result: null };
  }

  async #change(request: Request): Promise<Json> {
    const { stage, assembly, roster } = this.#system;
    if (request.name === configure) return this.#system.configure(request.args);
    if (!provides.some(({ name }) => name === request.name)) {
      throw new LogosError("unknown_tool", `The supervisor has no ${request.name}.`);
    }
    if (request.name === remove) {
      const { session, force } = argsOf(request);
      return this.#system.sessions.remover.remove(
        checkSessionId(session),
        force === true,
        request.id,
      );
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
    const pin = request.name === swap ? assembly.machineOf(name) : undefined;
    const spec = plugin === undefined ? undefined : await stage.plan.check(plugin, pin);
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
      epoch: this.#epoch,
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
    const { roster, sessions, stage } = this.#system;
    const queued = sessions.queued().map((id) => plainRow(id, "harness", "queued"));
    return [roster.ownRow(), ...roster.rows(), ...queued, ...stage.ground.rows()];
  }
}

function argsOf({ args }: Request): Args {
  return (isObject(args) ? args : {}) as Args;
}
