import { createHash } from "node:crypto";
import type { Request } from "../../../protocol/bus/bus.ts";
import { originOf } from "../../../protocol/call-id.ts";
import { diedDuring, outcomeUnknown } from "../../../protocol/calls/caller.ts";
import { hasCode, LogosError, messageOf, toFailure } from "../../../protocol/errors.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import { Draft } from "../../../store/chart/patch.ts";
import type { AboutCall, Finished, Prints } from "../../../store/plugin/entries.ts";
import { everyToolKey, stateKey } from "../../../store/plugin/keys.ts";
import { isThenable } from "../../input-schema/compile.ts";
import type { CompiledTool } from "../compile.ts";
import {
  type Asked,
  changeOf,
  type Host,
  momentOf,
  scopeOf,
  stateOf,
  toolContext,
} from "../context.ts";
import { runsAlone } from "../definition.ts";
import { ChartState, type StateDraft } from "../state/state.ts";
import { type Anchors, keysOf, printsOf, takeAnchor } from "../undo/anchors.ts";
import { CallQueue, withKeys } from "./call-queue.ts";
import { explainThrow, invoke } from "./invoke.ts";

/** Runs tools so that no id takes effect twice. */
export class Runner {
  readonly #host: Host;
  readonly #anchors: Anchors;
  readonly #queue: CallQueue;
  /** The ends of effects that happened, which the disk would not take. */
  readonly #unrecorded = new Map<string, { entry: Finished; outcome: Outcome }>();

  constructor(host: Host, anchors: Anchors) {
    this.#host = host;
    this.#anchors = anchors;
    this.#queue = new CallQueue(host.locks);
  }

  /** Whether the id has been seen before, and so is to be answered without running anything. */
  remembers(id: string): boolean {
    const { fold } = this.#host.journal;
    if (fold.released(id) || this.#unrecorded.has(id)) return true;
    const { stage } = fold.held(id);
    return stage === "finished" || (stage === "started" && !fold.unsettled.has(id));
  }

  async recall(request: Request): Promise<Outcome> {
    const { id, name } = request;
    const { journal } = this.#host;
    const unrecorded = this.#unrecorded.get(id);
    if (unrecorded) return this.#finish(unrecorded.entry, unrecorded.outcome);

    const { stage, argsDigest } = journal.fold.held(id);
    if (stage && argsDigest !== digestOfArgs(request)) {
      const why = `Before its caller was restarted, this call to ${name} had other arguments.`;
      return { error: outcomeUnknown(why) };
    }
    if (stage === "started") return { error: outcomeUnknown(diedDuring(name)) };
    const gone = `This call to ${name} was already made, and its result is no longer kept.`;
    return (await journal.outcome(id)) ?? { error: outcomeUnknown(gone) };
  }

  run(tool: CompiledTool, asked: Asked): Promise<Outcome> {
    const interrupted = this.#host.journal.fold.unsettled.get(asked.request.id);
    if (interrupted) return this.#runAgain(tool, asked, interrupted.keys);
    if (!tool.queue) return this.#runNow(tool, asked);
    return this.#queue.run(tool.queue, asked, () => this.#runNow(tool, asked));
  }

  turnAwayQueued(stopping: LogosError): void {
    this.#queue.turnAway(stopping);
  }

  /** An interrupted run is undone first, under the keys that it had, which may not be this run's. */
  async #runAgain(tool: CompiledTool, asked: Asked, keys: string[]): Promise<Outcome> {
    try {
      await withKeys(this.#host.locks, keys, asked, () => this.#anchors.recover(keys));
    } catch (error) {
      if (hasCode(error, "storage_failed", "fenced")) throw error;
      return { error: outcomeUnknown(messageOf(error)) };
    }
    return this.run(tool, asked);
  }

  #runNow(tool: CompiledTool, asked: Asked): Promise<Outcome> {
    const { effect } = tool.capability;
    if (effect === "read") return this.#read(tool, asked);
    if (effect === "state") return this.#changeState(tool, asked);
    return effect === "reversible" ? this.#changeReversibly(tool, asked) : this.#emit(tool, asked);
  }

  async #read(tool: CompiledTool, asked: Asked): Promise<Outcome> {
    const args = await parse(tool, asked);
    return (await this.#invoke(tool, asked, args)).outcome;
  }

  #changeState(tool: CompiledTool, asked: Asked): Promise<Outcome> {
    const { plugin, locks } = this.#host;
    const scope = scopeOf(this.#host, asked.request);
    return withKeys(locks, [stateKey(scope)], asked, async () => {
      const args = await parse(tool, asked);
      const stored = stateOf(this.#host, scope);
      const draft: StateDraft = plugin.chart
        ? new ChartState(plugin.chart, stored, true)
        : new Draft(stored);
      const ctx = toolContext(this.#host, asked, draft);
      const { outcome, patch } = await this.#invoke(tool, asked, args, ctx, draft);
      const change = patch.length > 0 && {
        ...changeOf(this.#host, scope, patch),
        scope: scope || undefined,
      };
      // A session that is removed during the call loses its state, and must not be given it back.
      const expectSession = (): void => {
        if (!change || !scope) return;
        asked.stop.check();
        if (stateOf(this.#host, scope) === stored) return;
        throw new LogosError("unknown_session", `Session "${scope}" was removed during the call.`);
      };
      await this.#finish({ ...finished(tool, asked, outcome), ...change }, outcome, expectSession);
      if ("result" in outcome) draft.committed?.();
      return outcome;
    });
  }

  /** An `outward` call that has `started` and no `finished` never runs again. */
  async #emit(tool: CompiledTool, asked: Asked): Promise<Outcome> {
    const args = await parse(tool, asked);
    if (tool.capability.effect === "outward") {
      await this.#host.journal.record({ type: "started", ...about(tool, asked) });
    }
    const { outcome } = await this.#invoke(tool, asked, args);
    const entry = finished(tool, asked, outcome);
    if (tool.definition.compensate && "result" in outcome) {
      const { version } = this.#host.plugin;
      entry.receipt = { args: asked.request.args, result: outcome.result, version };
    }
    this.#unrecorded.set(entry.call, { entry, outcome });
    return this.#finish(entry, outcome);
  }

  async #changeReversibly(tool: CompiledTool, asked: Asked): Promise<Outcome> {
    const { request, stop } = asked;
    const args = await parse(tool, asked);
    try {
      const known = runsAlone in tool.definition ? undefined : await keysOf(tool, args);
      return await withKeys(this.#host.locks, known ?? [everyToolKey], asked, async () => {
        const keys = known ?? (await keysOf(tool, args));
        await this.#anchors.recover(keys);
        stop.check();
        return this.#anchorAndRun(tool, asked, args, keys);
      });
    } catch (error) {
      if (hasCode(error, "storage_failed", "fenced")) throw error;
      if (this.#host.journal.fold.unsettled.has(request.id))
        return { error: outcomeUnknown(messageOf(error)) };
      // Only what comes before the tool's `run` throws, so a call that was stopped did nothing.
      const stopped =
        stop.reason && toFailure(hasCode(error, stop.reason.code) ? error : stop.reason);
      return { error: stopped ?? explainThrow(tool, error, stop) };
    }
  }

  async #anchorAndRun(
    tool: CompiledTool,
    asked: Asked,
    args: unknown,
    keys: string[],
  ): Promise<Outcome> {
    const ctx = toolContext(this.#host, asked);
    const { capability, definition } = tool;
    const anchor = await takeAnchor(this.#host, capability.name, () =>
      definition.anchor?.(args, ctx),
    );
    const before = await printsOf(tool, keys);
    // Taking the anchor may have been slow, and whoever stopped the call meanwhile expects no effect.
    asked.stop.check();
    const started = { type: "started", ...about(tool, asked), ...anchor, keys, before } as const;
    await this.#host.journal.record(started);

    let { outcome } = await this.#invoke(tool, asked, args, ctx);
    let after: Prints | undefined;
    try {
      if ("result" in outcome) after = await printsOf(tool, keys);
    } catch (error) {
      outcome = { error: explainThrow(tool, error, asked.stop) };
    }
    // A call that fails is put back, as one that was killed would be.
    if ("error" in outcome) await this.#anchors.recover(keys);
    return this.#finish({ ...finished(tool, asked, outcome), after }, outcome);
  }

  #invoke(
    tool: CompiledTool,
    asked: Asked,
    args: unknown,
    ctx = toolContext(this.#host, asked),
    draft?: StateDraft,
  ): ReturnType<typeof invoke> {
    const { reach } = this.#host;
    const run = (): ReturnType<typeof invoke> => invoke(tool, args, ctx, asked.stop, draft);
    if (!reach) return run();
    return reach(momentOf("before-tool", asked.request))
      .then(run)
      .finally(() => reach(momentOf("during-tool", asked.request)));
  }

  async #finish(entry: Finished, outcome: Outcome, precondition?: () => void): Promise<Outcome> {
    // Before the reply: a caller that dies now will ask again, and must get this same answer.
    await this.#host.journal.record(entry, outcome, precondition);
    this.#unrecorded.delete(entry.call);
    return outcome;
  }
}

function parse(tool: CompiledTool, { request, stop }: Asked): unknown {
  const unlessStopped = (args: unknown): unknown => {
    stop.check();
    return args;
  };
  // A schema's refinements and transforms are the author's code, and may throw.
  const blameTool = (thrown: unknown): never => {
    if (thrown instanceof LogosError) throw thrown;
    const message = `The input schema of ${request.name} threw: ${messageOf(thrown)}`;
    throw new LogosError("tool_failed", message);
  };
  let args: unknown;
  try {
    args = tool.parse(request.args);
  } catch (thrown) {
    blameTool(thrown);
  }
  return isThenable(args) ? args.then(unlessStopped, blameTool) : unlessStopped(args);
}

function about({ capability: { effect } }: CompiledTool, { request }: Asked): AboutCall {
  const { id, name, session } = request;
  return { call: id, tool: name, effect, session, argsDigest: digestOfArgs(request) };
}

function finished(tool: CompiledTool, asked: Asked, outcome: Outcome): Finished {
  return { type: "finished", ...about(tool, asked), failed: "error" in outcome || undefined };
}

function digestOfArgs({ id, args }: Request): string | undefined {
  if (originOf(id).depth === 0) return undefined;
  return createHash("sha256").update(JSON.stringify(args)).digest("hex").slice(0, 16);
}
