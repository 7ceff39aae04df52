// Answers the `logos:*` calls that clients, harnesses and plugins make to the supervisor, and keeps
// the supervisor's row in the routing table current. A standalone supervisor and a cluster's leader
// each run one `ControlService`. Every call is safe to repeat under the same id.

import { isDeepStrictEqual } from "node:util";
import type { WakeArgs } from "../actors/harness/requests.ts";
import type { SpendArgs } from "../actors/harness/steps/model/owner-budget.ts";
import { RunningCalls } from "../actors/node/running-calls.ts";
import type { CancelToken } from "../protocol/async/cancel-token.ts";
import type { OnProgress, Provider, Registration, Request } from "../protocol/bus/bus.ts";
import type { IsolationRequest } from "../protocol/calls/poison-call-tracker.ts";
import { LogosError } from "../protocol/errors.ts";
import { isObject, type Json } from "../protocol/json.ts";
import type { Capability, Outcome } from "../protocol/messages.ts";
import { checkPluginName, checkSessionId, systemCalls, systemNodes } from "../protocol/names.ts";
import type { SupervisorContext } from "./context.ts";
import type { ErasureRequest } from "./forgetting/erasure.ts";
import type { GcArgs } from "./forgetting/forgetter.ts";
import type { JoinArgs, LocalBackend } from "./local/backend.ts";
import type { ScheduleRequest } from "./schedules/requests.ts";
import { ChangeDetector } from "./status/change-detector.ts";
import type { ProcessRow } from "./status/process-row.ts";
import type { System } from "./system.ts";

/**
 * The leader's answer to `logos:join`, which a machine's supervisor sends when a client joins it.
 */
export type LeaderJoinReply = { warnings: string[]; digest?: string; machine?: string };

/** `plugin` is an entry of the config's `plugins`, with paths relative to the config's folder. */
export type AssemblyArgs = { name: string; plugin?: Json; parent?: string; force?: boolean };

/** The arguments of all the calls, as one type. Each call reads only its own. */
export type ControlArgs = AssemblyArgs &
  JoinArgs &
  GcArgs &
  Pick<ErasureRequest, "sessions" | "owner" | "request"> &
  WakeArgs & { node?: string };

const { join, leave, wake, dequeue, remove, erase, gc, trial, ps } = systemCalls;
const { mount, swap, unmount, restart, configure, spend, schedule } = systemCalls;
const provides = [
  join,
  leave,
  wake,
  dequeue,
  remove,
  erase,
  gc,
  trial,
  ps,
  mount,
  swap,
  unmount,
  restart,
  configure,
  spend,
  schedule,
].map((name): Capability => ({ name, effect: "idempotent" }));

type ControlServiceDeps = Pick<
  SupervisorContext,
  "backend" | "bus" | "systemSpec" | "trackRegistration" | "until"
>;

export class ControlService implements Provider {
  readonly #deps: ControlServiceDeps;
  readonly #system: System;
  readonly #epoch: number;
  readonly #local: LocalBackend | undefined;
  readonly #runningChanges = new Map<string, Promise<Json>>();
  readonly #wakes = new RunningCalls();
  readonly #detector = new ChangeDetector();
  #row: Registration | undefined;

  /** A leader has no `local` backend, because each client joins its own machine's supervisor. */
  constructor(deps: ControlServiceDeps, system: System, epoch: number, local?: LocalBackend) {
    this.#deps = deps;
    this.#system = system;
    this.#epoch = epoch;
    this.#local = local;

    // Register at once, because a router with no nodes soon exits, and plugins can be slow to load.
    this.#register(undefined);
  }

  /** Registers the supervisor's row again if the plugins or their offers have changed. */
  updateRegistration(): void {
    const { reporter } = this.#system;
    if (this.#detector.changed(reporter.sources()))
      this.#register([{ id: systemNodes.supervisor, provides }, ...reporter.expected()]);
  }

  async answer(request: Request, onProgress: OnProgress): Promise<Outcome> {
    const { sessions } = this.#system;
    const args = argsOf(request);
    const { session, node } = args;
    if (request.name === ps) return { result: this.#rows() };
    if (request.name === leave) return { result: this.#local?.leave(args) ?? false };
    if (request.name === wake && node === undefined)
      return this.#wakes.join(request, onProgress, (cancel) => this.#wakeSession(args, cancel));
    await this.#untilStarted();
    if (request.name === join) {
      // A command that stops the system again must not cut short an erasure that a kill interrupted.
      await this.#system.forgetter.resume();
      const warnings = this.#system.warnings();
      const { digest, settings } = this.#deps.systemSpec.cluster ?? {};
      const reply: LeaderJoinReply = { warnings, digest, machine: settings?.machine };
      return { result: this.#local?.join(args, warnings) ?? reply };
    }
    if (request.name === wake && node !== undefined) {
      this.#system.wakePlugin(node);
      return { result: null };
    }
    if (request.name === spend)
      return { result: await this.#system.ledger.answer({ ...(request.args as SpendArgs) }) };
    if (request.name === schedule)
      return {
        result: await this.#system.schedules.answer(request.args as ScheduleRequest, request.id),
      };
    if (request.name === dequeue) return { result: sessions.withdraw(session) };
    if (request.name === trial) {
      await this.#system.isolator.answer(request.args as IsolationRequest);
      return { result: null };
    }
    const { id } = request;
    const change =
      this.#runningChanges.get(id) ??
      this.#applyChange(request).finally(() => this.#runningChanges.delete(id));
    this.#runningChanges.set(id, change);
    return { result: await change };
  }

  cancel(id: string): void {
    this.#wakes.cancel(id);
  }

  #untilStarted(): Promise<void> {
    return this.#deps.until(() => this.#row?.expects !== undefined);
  }

  async #wakeSession(args: WakeArgs, cancel: CancelToken): Promise<Outcome> {
    checkSessionId(args.session);
    await this.#untilStarted();
    return { result: await this.#system.sessions.wake(args, cancel) };
  }

  async #applyChange(request: Request): Promise<Json> {
    const { assembly, reporter } = this.#system;
    if (request.name === configure) return this.#system.configure(request.args);
    if (!provides.some(({ name }) => name === request.name)) {
      throw new LogosError("unknown_tool", `The supervisor has no ${request.name}.`);
    }
    if (request.name === remove) {
      const { session, force } = argsOf(request);
      return this.#system.sessions.remover.remove({
        sessions: [checkSessionId(session)],
        force: force === true,
        request: request.id,
      });
    }
    if (request.name === erase) {
      const { sessions, owner, force, request: id = request.id } = argsOf(request);
      return this.#system.forgetter.erase({ sessions, owner, force: force === true, request: id });
    }
    if (request.name === gc) return this.#system.forgetter.gc(argsOf(request));
    if (request.name === restart)
      return (await this.#system.restart(String(argsOf(request).name))) ?? null;
    const { plugin, parent, force } = argsOf(request);
    const name = checkPluginName(argsOf(request).name);
    if (request.name === unmount)
      return { left: await assembly.unmount(name, force === true, request.id) };
    const pin = request.name === swap ? assembly.machineOf(name) : undefined;
    const config =
      plugin === undefined ? undefined : await this.#deps.systemSpec.checkPlugin(plugin, pin);
    if (request.name === swap) await assembly.swap(name, config);
    else
      await assembly.mount(
        name,
        config,
        request.id,
        parent === undefined ? parent : checkPluginName(parent),
      );
    return reporter.rows().find(({ id }) => id === name) ?? null;
  }

  #register(expects: Registration["expects"]): void {
    const { reporter } = this.#system;
    const approval = reporter.approval();
    const row: Registration = {
      id: systemNodes.supervisor,
      role: "tool",
      epoch: this.#epoch,
      provides,
      expects,
      approval,
    };
    // Every node receives this row with all its schemas, so do not send one that has not changed.
    if (isDeepStrictEqual(row, this.#row)) return;
    this.#row = row;
    this.#deps.trackRegistration(this.#deps.bus.register(row, this));
  }

  #rows(): ProcessRow[] {
    const { reporter, harnesses } = this.#system;
    const sessions = harnesses.all().map((harness) => harness.row());
    return [reporter.ownRow(), ...reporter.rows(), ...sessions, ...this.#deps.backend.rows()];
  }
}

function argsOf({ args }: Request): ControlArgs {
  return (isObject(args) ? args : {}) as ControlArgs;
}
