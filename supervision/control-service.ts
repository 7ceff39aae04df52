import { isDeepStrictEqual } from "node:util";
import { RunningCalls } from "../actors/node/running-calls.ts";
import type { CancelToken } from "../protocol/async/cancel-token.ts";
import type { OnProgress, Provider, Registration, Request } from "../protocol/bus/bus.ts";
import type { IsolationRequest } from "../protocol/calls/poison-call-tracker.ts";
import { LogosError } from "../protocol/errors.ts";
import { isObject, type Json } from "../protocol/json.ts";
import type { Capability, Outcome } from "../protocol/messages.ts";
import { checkPluginName, checkSessionId, systemCalls, systemNodes } from "../protocol/names.ts";
import type { JoinArgs, LocalBackend } from "./local/backend.ts";
import type { WakeOptions } from "./sessions/admission.ts";
import { ChangeDetector } from "./status/change-detector.ts";
import { type ProcessRow, plainRow } from "./status/reporter.ts";
import type { System } from "./system.ts";

/** What a cluster's leader tells a machine that a client is joining. */
export type LeaderJoinReply = { warnings: string[]; digest?: string; machine?: string };

/** `plugin` is an entry of the config's `plugins`, with paths from the config's folder. */
export type AssemblyArgs = { name: string; plugin?: Json; parent?: string; force?: boolean };

export type Args = AssemblyArgs &
  JoinArgs &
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
export class ControlService implements Provider {
  readonly #system: System;
  readonly #epoch: number;
  readonly #host: LocalBackend | undefined;
  readonly #changing = new Map<string, Promise<Json>>();
  readonly #wakes = new RunningCalls();
  readonly #look = new ChangeDetector();
  #row: Registration | undefined;

  /** A cluster's leader has no `host`, since clients hold their own machines. */
  constructor(system: System, epoch: number, host?: LocalBackend) {
    this.#system = system;
    this.#epoch = epoch;
    this.#host = host;
    // At once, so that the router has a resident while the plugins load.
    this.#register(undefined);
  }

  /** Brings the supervisor's row up to date. */
  updateRegistration(): void {
    const { reporter } = this.#system;
    if (this.#look.changed(reporter.sources()))
      this.#register([{ id: systemNodes.supervisor, provides }, ...reporter.expected()]);
  }

  async answer(request: Request, report: OnProgress): Promise<Outcome> {
    const { context, reporter, sessions } = this.#system;
    const args = argsOf(request);
    const { session, node } = args;
    if (request.name === ps) return { result: this.#rows() };
    if (request.name === leave) return { result: this.#host?.leave(args) ?? false };
    if (request.name === wake && node === undefined)
      return this.#wakes.join(request, report, (stop) => this.#wakeSession(args, stop));
    await this.#started();
    if (request.name === join) {
      const warnings = reporter.warnings();
      const { digest, settings } = context.plan.cluster ?? {};
      const tidings: LeaderJoinReply = { warnings, digest, machine: settings?.machine };
      return { result: this.#host?.join(args, warnings) ?? tidings };
    }
    if (request.name === wake && node !== undefined) {
      this.#system.wakePlugin(node);
      return { result: null };
    }
    if (request.name === dequeue)
      return { result: sessions.withdraw(session, args.starting === true) };
    if (request.name === trial) {
      await this.#system.isolator.answer(request.args as IsolationRequest);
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
    return this.#system.context.until(() => this.#row?.expects !== undefined);
  }

  async #wakeSession(args: Args, stop: CancelToken): Promise<Outcome> {
    await this.#started();
    await this.#system.sessions.wake(checkSessionId(args.session), args, stop);
    return { result: null };
  }

  async #change(request: Request): Promise<Json> {
    const { context, assembly, reporter } = this.#system;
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
      return reporter.rows().find((row) => row.id === id) ?? null;
    }
    const { plugin, parent, force } = argsOf(request);
    const name = checkPluginName(argsOf(request).name);
    if (request.name === unmount)
      return { left: await assembly.unmount(name, force === true, request.id) };
    const pin = request.name === swap ? assembly.machineOf(name) : undefined;
    const spec = plugin === undefined ? undefined : await context.plan.checkPlugin(plugin, pin);
    if (request.name === swap) await assembly.swap(name, spec);
    else
      await assembly.mount(
        name,
        spec,
        request.id,
        parent === undefined ? parent : checkPluginName(parent),
      );
    return reporter.rows().find(({ id }) => id === name) ?? null;
  }

  #register(expects: Registration["expects"]): void {
    const { context, reporter } = this.#system;
    const approval = reporter.approval();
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
    context.announce(context.bus.register(row, this));
  }

  #rows(): ProcessRow[] {
    const { reporter, sessions, context } = this.#system;
    const queued = sessions.queued().map((id) => plainRow(id, "harness", "queued"));
    return [reporter.ownRow(), ...reporter.rows(), ...queued, ...context.backend.rows()];
  }
}

function argsOf({ args }: Request): Args {
  return (isObject(args) ? args : {}) as Args;
}
