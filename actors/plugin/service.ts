import { createHash } from "node:crypto";
import type { Bus, Registration, Report, Request } from "../../protocol/bus.ts";
import { originOf } from "../../protocol/call-id.ts";
import { Caller, diedDuring, outcomeUnknown } from "../../protocol/caller.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Effect, Outcome } from "../../protocol/messages.ts";
import { systemCalls } from "../../protocol/names.ts";
import type { Patch } from "../../store/patch.ts";
import type { PluginBody } from "../../store/plugin-fold.ts";
import type { Transcript } from "../../store/transcript.ts";
import type { Service } from "../lifecycle.ts";
import { RunningCalls } from "../running-calls.ts";
import { type CompiledPlugin, type CompiledTool, compilePlugin } from "./compile.ts";
import { type Asked, invoke } from "./invoke.ts";
import { Journal } from "./journal.ts";
import { ScopeLocks } from "./scope-locks.ts";

/**
 * What is committed around a run. A call that has neither mark runs again when it is asked for.
 * One that has `started` and no `finished` never does.
 */
const commits: Record<Effect, { started: boolean; finished: boolean }> = {
  read: { started: false, finished: false },
  state: { started: false, finished: true },
  idempotent: { started: false, finished: true },
  outward: { started: true, finished: true },
};

export async function loadPlugin(
  name: string,
  exported: unknown,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const plugin = await compilePlugin(exported);
  return new PluginService(plugin, await Journal.open(transcript, name), new Caller(bus));
}

/** Answers calls to a plugin's tools so that no id takes effect twice. */
class PluginService implements Service {
  readonly registration: Registration;
  readonly #plugin: CompiledPlugin;
  readonly #journal: Journal;
  readonly #caller: Caller;
  readonly #running = new RunningCalls();
  readonly #locks = new ScopeLocks();
  /** Outcomes of effects that happened, which the disk would not take. */
  readonly #unrecorded = new Map<string, Outcome>();
  #draining = false;

  constructor(plugin: CompiledPlugin, journal: Journal, caller: Caller) {
    this.#plugin = plugin;
    this.#journal = journal;
    this.#caller = caller;
    this.registration = {
      id: journal.fold.stream.name,
      role: "tool",
      epoch: journal.epoch,
      stream: journal.fold.id,
      provides: [...plugin.tools.values()].map(({ capability }) => capability),
    };
  }

  missing(): string[] {
    return this.#plugin.needs.filter((need) => !this.#caller.catalog.route(need));
  }

  async answer(request: Request, report: Report): Promise<Outcome> {
    if (request.name === systemCalls.settle)
      return this.#running.settled().then(() => ({ result: null }));
    // A nested call is let in, because the call that made it is being waited for.
    if (this.#draining && !this.#running.has(request.id) && originOf(request.id).depth === 0) {
      throw new LogosError("stopping", `"${this.registration.id}" is stopping.`);
    }
    return this.#running.join(request, report, (signal, toLatest) =>
      this.#settle({ request, signal, report: toLatest }),
    );
  }

  cancel(id: string): void {
    this.#running.cancel(id);
  }

  release(caller: string, upTo: number): void {
    this.#journal.release(caller, upTo);
    // The calls that those calls made in turn can no longer be asked for either.
    this.#caller.release(caller, upTo);
  }

  async drain(): Promise<void> {
    this.#draining = true;
    await this.#running.finished();
    this.#caller.flush();
    await this.#journal.close();
  }

  async #settle(asked: Asked): Promise<Outcome> {
    const { request } = asked;
    const { fold } = this.#journal;
    const { id, name } = request;
    if (fold.held(id) || fold.released(id) || this.#unrecorded.has(id))
      return this.#recall(request);

    const tool = this.#plugin.tools.get(name);
    if (!tool) throw new LogosError("unknown_tool", `"${fold.stream.name}" has no tool ${name}.`);
    const missing = this.missing().join(", ");
    if (missing) {
      const why = `"${fold.stream.name}" needs ${missing}, which no plugin offers`;
      throw new LogosError("missing_need", `${name} cannot run: ${why}.`);
    }
    const scope = (this.#plugin.perSession && request.session) || "";
    const run = (): Promise<Outcome> => this.#run(tool, asked, scope);
    return tool.capability.effect === "state" ? this.#locks.run(scope, id, run) : run();
  }

  /** Answers an id that has been seen before, without running anything. */
  async #recall(request: Request): Promise<Outcome> {
    const { id, name } = request;
    const unrecorded = this.#unrecorded.get(id);
    if (unrecorded) return this.#finish(request, unrecorded);

    const held = this.#journal.fold.held(id);
    if (held && held.args !== about(request).args) {
      const why = `Before its caller was restarted, this call to ${name} had other arguments.`;
      return { error: outcomeUnknown(why) };
    }
    if (held && !held.finished) {
      return { error: outcomeUnknown(diedDuring(name)) };
    }
    const gone = `This call to ${name} was already made, and its result is no longer kept.`;
    return (await this.#journal.outcome(id)) ?? { error: outcomeUnknown(gone) };
  }

  async #run(tool: CompiledTool, asked: Asked, scope: string): Promise<Outcome> {
    const { request, signal } = asked;
    const { effect } = tool.capability;
    const { states } = this.#journal.fold;
    const { initialState } = this.#plugin;
    const args = await tool.parse(request.args);
    signal.throwIfAborted();

    if (commits[effect].started) await this.#journal.record({ type: "started", ...about(request) });
    const state = () => (states.has(scope) ? (states.get(scope) ?? null) : initialState);
    const { outcome, patch } = await invoke(tool, {
      ...asked,
      args,
      state,
      caller: this.#caller,
      pin: (call) => ({
        incarnation: this.#journal.fold.held(call)?.sentTo,
        record: (incarnation) => this.#journal.record({ type: "sent", call, incarnation }),
      }),
    });
    if (!commits[effect].finished) return outcome;
    if (effect !== "state") this.#unrecorded.set(request.id, outcome);
    if (patch.length === 0) return this.#finish(request, outcome);

    // The first value goes in too, so that the patches still apply after the author edits it.
    const base: Patch[] = states.has(scope)
      ? []
      : [{ op: "replace", path: [], value: initialState }];
    return this.#finish(request, outcome, { scope, patch: [...base, ...patch] });
  }

  async #finish(
    request: Request,
    outcome: Outcome,
    change?: { scope: string; patch: Patch[] },
  ): Promise<Outcome> {
    // Before the reply: a caller that dies now will ask again, and must get this same answer.
    await this.#journal.record({ type: "finished", ...about(request), ...change }, outcome);
    this.#unrecorded.delete(request.id);
    return outcome;
  }
}

function about({
  id,
  name,
  args,
}: Request): Omit<Extract<PluginBody, { type: "started" }>, "type"> {
  if (originOf(id).depth === 0) return { call: id, tool: name };
  const digest = createHash("sha256").update(JSON.stringify(args)).digest("hex");
  return { call: id, tool: name, args: digest.slice(0, 16) };
}
