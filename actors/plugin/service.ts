import { setTimeout as sleep } from "node:timers/promises";
import type { Bus, Registration, Report, Request } from "../../protocol/bus.ts";
import { originOf } from "../../protocol/call-id.ts";
import { approvalRequired, Caller } from "../../protocol/caller.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Outcome, Place } from "../../protocol/messages.ts";
import { systemCalls } from "../../protocol/names.ts";
import { describeCycle, type Needs } from "../../protocol/needs.ts";
import { Pulse } from "../../protocol/pulse.ts";
import type { Transcript } from "../../store/transcript.ts";
import { lateAnswerMs, type Service } from "../lifecycle.ts";
import { RunningCalls } from "../running-calls.ts";
import { Anchors } from "./anchors.ts";
import type { CompiledPlugin, CompiledTool } from "./compile.ts";
import type { Asked, Host } from "./context.ts";
import { Journal } from "./journal.ts";
import { KeyLocks } from "./key-locks.ts";
import { migration } from "./migration.ts";
import { applyMountEffects, mountIsDue } from "./mount-effects.ts";
import { Runner } from "./runner.ts";
import { type UndoArgs, UndoDesk } from "./undo-desk.ts";

/** Takes over the plugin's stream. A `successor` is refused if it could not reverse the mount. */
export async function openPlugin(
  { name, successor }: { name: string; successor: boolean },
  plugin: CompiledPlugin,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const journal = await Journal.open(transcript, name);
  const host: Host = { plugin, journal, caller: new Caller(bus), locks: new KeyLocks() };
  const dropped = [...journal.fold.mountEffects.keys()].find((each) => !plugin.mount.has(each));
  if (successor && dropped) {
    const why = `It has no mount effect "${dropped}", so that could never be undone.`;
    throw new LogosError("mount_failed", `${why} Unmount the plugin, then mount this version.`);
  }
  // Tried even if it is committed later, so that a plugin which has to wait still fails its swap.
  const entries = await migration(host);
  if (entries.length > 0 && !mountIsDue(host)) await journal.recordAll(entries);
  return new PluginService(host, bus);
}

/** Decides which calls a plugin takes, and when. */
class PluginService implements Service {
  readonly registration: Registration;
  readonly #host: Host;
  readonly #bus: Bus;
  readonly #anchors: Anchors;
  readonly #runner: Runner;
  readonly #undoDesk: UndoDesk;
  readonly #running = new RunningCalls();
  readonly #changes = new Pulse();
  #recovery: Promise<void> | undefined;
  #recovered = false;
  #mounted: boolean;
  #draining = false;

  constructor(host: Host, bus: Bus) {
    const { plugin, journal } = host;
    this.#host = host;
    this.#bus = bus;
    this.#anchors = new Anchors(host);
    this.#runner = new Runner(host, this.#anchors);
    this.#undoDesk = new UndoDesk(host, this.#anchors);
    this.#mounted = !mountIsDue(host);
    this.registration = {
      id: journal.fold.stream.name,
      role: "tool",
      epoch: journal.epoch,
      stream: journal.fold.id,
      provides: [...plugin.tools.values()].map(({ capability }) => capability),
      needs: plugin.needs.length > 0 ? plugin.needs : undefined,
    };
  }

  serve(): void {
    this.#recovery = this.#anchors.recoverAll().then((failures) => {
      for (const failure of failures) console.error(failure);
      this.#recovered = true;
      this.#changes.fire();
    });
  }

  missing(): string[] {
    const { id, needs } = this.registration;
    return needs ? this.#host.caller.catalog.needs.standing(id).waitingFor : [];
  }

  async activate(): Promise<void> {
    if (this.#mounted) return;
    await this.#recovery;
    await applyMountEffects(this.#host);
    // Last, so that the old version can still take the state back if an effect fails.
    await this.#host.journal.recordAll([...(await migration(this.#host)), { type: "mounted" }]);
    this.#mounted = true;
    this.#changes.fire();
  }

  async answer(request: Request, report: Report): Promise<Outcome> {
    if (request.name === systemCalls.settle) return this.#settle(request.args as Partial<Place>);
    // What a running call has made is let in, because that call is being waited for.
    if (this.#draining && !this.#running.hasOrMade(request.id)) throw this.#stopping();
    return this.#running.join(request, report, (signal, toLatest) =>
      this.#take({ request, signal, report: toLatest }),
    );
  }

  cancel(id: string): void {
    this.#running.cancel(id);
  }

  release(caller: string, upTo: number): void {
    this.#host.journal.release(caller, upTo);
    // The calls that those calls made in turn can no longer be asked for either.
    this.#host.caller.release(caller, upTo);
  }

  async drain(): Promise<void> {
    this.#draining = true;
    this.#changes.fire();
    await this.#running.settled();
    const ended = Promise.all([this.#running.finished(), this.#recovery]);
    await Promise.race([ended, sleep(lateAnswerMs, undefined, { ref: false })]);
    this.#host.caller.flush();
    await this.#host.journal.close();
  }

  /** Confirms that it has heard the events up to a place, and ended the calls begun before that. */
  async #settle(place: Partial<Place> | null): Promise<Outcome> {
    const { table, changes } = this.#bus;
    const { generation = 0, seq = 0 } = place ?? {};
    await changes.until(() => (table.generation - generation || table.seq - seq) >= 0);
    await this.#running.settled();
    return { result: null };
  }

  async #take(asked: Asked): Promise<Outcome> {
    const { request, signal } = asked;
    if (!this.#recovered) await this.#until(() => this.#recovered, signal);
    if (request.name === systemCalls.undo) {
      return { result: await this.#undoDesk.answer(request.id, request.args as UndoArgs) };
    }
    if (this.#runner.remembers(request.id)) return this.#runner.recall(request);
    const tool = this.#admit(request);
    if (!this.#mounted) await this.#until(() => this.#mounted, signal);
    return this.#runner.run(tool, asked);
  }

  #admit(request: Request): CompiledTool {
    const { id, name, approved } = request;
    const { catalog } = this.#host.caller;
    const tool = this.#host.plugin.tools.get(name);
    if (!tool)
      throw new LogosError("unknown_tool", `"${this.registration.id}" has no tool ${name}.`);
    if (this.registration.needs) {
      const begun = this.#mounted && originOf(id).depth > 0;
      this.#expectNeeds(name, begun ? catalog.needsUntilLeft : catalog.needs);
    }
    if (!approved && catalog.needsApproval(tool.capability)) throw approvalRequired(request);
    return tool;
  }

  #expectNeeds(tool: string, needs: Needs): void {
    const { id } = this.registration;
    const { waitingFor, cycle } = needs.standing(id);
    if (waitingFor.length === 0) return;
    const why = `"${id}" needs ${waitingFor.join(", ")}, which no active plugin offers.`;
    const more = cycle ? ` ${describeCycle(cycle)}` : "";
    throw new LogosError("missing_need", `${tool} cannot run: ${why}${more}`);
  }

  #until(test: () => boolean, signal: AbortSignal): Promise<void> {
    return this.#changes.until(() => {
      if (this.#draining) throw this.#stopping();
      return test();
    }, signal);
  }

  #stopping(): LogosError {
    return new LogosError("stopping", `"${this.registration.id}" is stopping.`);
  }
}
