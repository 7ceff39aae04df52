// Runs a plugin's tools so that no call id takes effect twice. A caller resends a call under the
// same id whenever either side dies, and `PluginService` asks `isDuplicate` before it calls `run`. A
// call with a `finished` entry gets its stored outcome. What happens to a call that was killed part
// way depends on its tool's `effect`:
//
//   read, state   Nothing was recorded or changed, so the call runs again.
//   idempotent    Nothing was recorded, so the call runs again, with the same `ctx.key`.
//   reversible    `started` holds an anchor. The call is rolled back from that, and runs again.
//   outward       Once `started` is committed, the call never runs again, and gets `outcome_unknown`.
//                 If its tool has `reconcile`, that is asked first, and may find that the call never took place.

import { diedDuring, hasErrorCode, outcomeUnknown } from "../../../protocol/calls/outcomes.ts";
import { hasCode, LogosError, messageOf, toFailure } from "../../../protocol/errors.ts";
import { isHookName } from "../../../protocol/hooks.ts";
import type { Json } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { Patch } from "../../../store/chart/patch.ts";
import type { Fingerprints, Finished } from "../../../store/plugin/entries.ts";
import { everyToolKey, stateKey } from "../../../store/plugin/keys.ts";
import { type ChunkedJson, isChunked, plainOf } from "../../../store/state/chunked.ts";
import { Draft } from "../../../store/state/draft.ts";
import { viewOf } from "../../../store/state/view.ts";
import type { CompiledTool } from "../compile.ts";
import {
  changeOf,
  failpointOf,
  type IncomingCall,
  type PluginRuntime,
  scopeOf,
  toolContext,
} from "../context.ts";
import { runsAlone } from "../definition.ts";
import { BasisOutdated, type RecordConditions, type StateVersion } from "../pending-records.ts";
import { ChartDraft, type StateDraft } from "../state/state.ts";
import { type AnchorRollback, fingerprintsOf, keysOf, takeAnchor } from "../undo/anchors.ts";
import { callInfoOf, digestOfArgs, finishedEntry } from "./call-entries.ts";
import { CallQueue, withKeys } from "./call-queue.ts";
import { explainThrow, invoke, parseArgs } from "./invoke.ts";
import { askReconcile } from "./reconcile.ts";

type DraftRun = { outcome: Outcome; patch: Patch[]; draft: StateDraft };

export class ToolExecutor {
  readonly #runtime: PluginRuntime;
  readonly #anchors: AnchorRollback;
  readonly #queue: CallQueue;
  /** The `outward` and `idempotent` calls that have run, but whose `finished` is not yet committed. */
  readonly #unrecorded = new Map<string, { entry: Finished; outcome: Outcome }>();
  /** The `read` tools that have tried to clone a view of the state, and now get plain JSON. */
  readonly #cloningTools = new Set<CompiledTool>();

  constructor(runtime: PluginRuntime, anchors: AnchorRollback) {
    this.#runtime = runtime;
    this.#anchors = anchors;
    this.#queue = new CallQueue(runtime.locks);
  }

  /**
   * Whether this call must be answered by `answerDuplicate`, and not run. An interrupted reversible
   * call, which is `unsettled`, is no duplicate, because it can be rolled back and run again.
   */
  isDuplicate(id: string): boolean {
    const { state } = this.#runtime.journal;
    if (state.isReleased(id) || this.#unrecorded.has(id)) return true;
    const { stage } = state.retained(id);
    return stage === "finished" || (stage === "started" && !state.unsettled.has(id));
  }

  /** Resolves to null if the call turns out not to have taken place. It is then no duplicate any more. */
  async answerDuplicate(incoming: IncomingCall): Promise<Outcome | null> {
    const { request } = incoming;
    const { id, name } = request;
    const { journal } = this.#runtime;
    const unrecorded = this.#unrecorded.get(id);
    if (unrecorded) return this.#finish(unrecorded.entry, unrecorded.outcome);

    const { stage, argsDigest, reconciles } = journal.state.retained(id);
    if (stage && argsDigest !== digestOfArgs(request)) {
      const why = `Before its caller was restarted, this call to ${name} had other arguments.`;
      return { error: outcomeUnknown(why) };
    }
    // An earlier process died during this `outward` call, which may or may not have taken effect.
    // A call that this process is still running never gets here: `RunningCalls` joins its resends.
    if (stage === "started") {
      const tool = this.#runtime.plugin.tools.get(name);
      // A run by an earlier version with no `reconcile` may have left nothing that this one can find.
      return reconciles && tool?.definition.reconcile
        ? this.#reconcile(tool, incoming)
        : { error: outcomeUnknown(diedDuring(name)) };
    }
    const gone = `This call to ${name} was already made, and its result is no longer kept.`;
    return (await journal.outcome(id)) ?? { error: outcomeUnknown(gone) };
  }

  run(tool: CompiledTool, incoming: IncomingCall): Promise<Outcome> {
    const interrupted = this.#runtime.journal.state.unsettled.get(incoming.request.id);
    if (interrupted) return this.#runAgain(tool, incoming, interrupted.keys);
    if (!tool.queue) return this.#runNow(tool, incoming);
    return this.#queue.run(tool.queue, incoming, () => this.#runNow(tool, incoming));
  }

  rejectQueued(stopping: LogosError): void {
    this.#queue.rejectWaiting(stopping);
  }

  async #reconcile(tool: CompiledTool, incoming: IncomingCall): Promise<Outcome | null> {
    const { journal } = this.#runtime;
    const scope = scopeOf(this.#runtime, incoming.request);
    const outcome = await journal.withState(scope, () =>
      askReconcile(this.#runtime, tool, incoming),
    );
    if (!outcome) {
      await this.#runtime.onFailpoint?.({ notFound: incoming.request.id });
      await journal.record({ type: "undone", call: incoming.request.id, reconciled: true });
    }
    return outcome && "result" in outcome
      ? this.#finishOutward(tool, incoming, outcome, true)
      : outcome;
  }

  /** Rolls back an interrupted run under the keys that it locked, and then runs the call again. */
  async #runAgain(tool: CompiledTool, incoming: IncomingCall, keys: string[]): Promise<Outcome> {
    try {
      await withKeys(this.#runtime.locks, keys, incoming, () =>
        this.#anchors.rollBackOverlapping(keys),
      );
    } catch (error) {
      if (hasCode(error, "storage_failed", "fenced")) throw error;
      return { error: outcomeUnknown(messageOf(error)) };
    }
    return this.run(tool, incoming);
  }

  #runNow(tool: CompiledTool, incoming: IncomingCall): Promise<Outcome> {
    const scope = scopeOf(this.#runtime, incoming.request);
    return this.#runtime.journal.withState(scope, () => this.#runByEffect(tool, incoming));
  }

  #runByEffect(tool: CompiledTool, incoming: IncomingCall): Promise<Outcome> {
    const { effect } = tool.capability;
    if (effect === "read") return this.#read(tool, incoming);
    if (isHookName(tool.capability.name)) return this.#runHookWithState(tool, incoming);
    if (effect === "state") return this.#changeState(tool, incoming);
    return effect === "reversible"
      ? this.#changeReversibly(tool, incoming)
      : this.#runOutwardOrIdempotent(tool, incoming);
  }

  async #read(tool: CompiledTool, incoming: IncomingCall): Promise<Outcome> {
    const args = await parseArgs(tool, incoming);
    let shown: { state: ChunkedJson; view: Json } | undefined;
    const ctx = toolContext(this.#runtime, incoming, undefined, (state) => {
      if (!isChunked(state) || this.#cloningTools.has(tool)) return plainOf(state);
      // The call keeps its view of a state, so that each part of that state has one identity.
      if (shown?.state !== state) shown = { state, view: viewOf(state) };
      return shown.view;
    });
    const { outcome } = await this.#invoke(tool, incoming, args, ctx);
    // `structuredClone` refuses the proxies in a view. A `read` tool may always be run again.
    if (!shown || !("error" in outcome) || !outcome.error.message.includes("could not be cloned"))
      return outcome;
    this.#cloningTools.add(tool);
    return this.#read(tool, incoming);
  }

  /**
   * Runs a hook without the state's key, so that a slow one delays no other, and commits only if it has
   * changed the state. If another call has changed it meanwhile, the hook runs again as a tool would.
   */
  async #runHookWithState(hook: CompiledTool, incoming: IncomingCall): Promise<Outcome> {
    const { journal, locks, plugin } = this.#runtime;
    const scope = scopeOf(this.#runtime, incoming.request);
    const basis = journal.latestVersion(scope);
    const ran = await this.#runOnDraft(hook, incoming, incoming.request.args, basis);
    try {
      if (ran.patch.length === 0)
        return await Promise.resolve(basis.committed).then(() => ran.outcome);
      const { finished } = await withKeys(locks, [stateKey(scope)], incoming, async () => {
        if (journal.latestVersion(scope).value !== basis.value) throw new BasisOutdated();
        const finished = this.#commitChange(hook, incoming, ran, basis);
        if (plugin.chart) await finished.catch(() => {});
        return { finished };
      });
      return await finished;
    } catch (error) {
      if (!(error instanceof BasisOutdated)) throw error;
      return this.#changeState(hook, incoming, true);
    }
  }

  /**
   * Gives up the state's key as soon as the change is pending, so that the next call's change can
   * share its commit. If a call was shown a change that then fails, it runs again.
   */
  async #changeState(
    tool: CompiledTool,
    incoming: IncomingCall,
    isRerun = false,
  ): Promise<Outcome> {
    const { plugin, journal, locks } = this.#runtime;
    const scope = scopeOf(this.#runtime, incoming.request);
    const { finished, basis } = await withKeys(locks, [stateKey(scope)], incoming, async () => {
      const args = await parseArgs(tool, incoming);
      if (isRerun) await journal.settled();
      const basis = journal.latestVersion(scope);
      const ran = await this.#runOnDraft(tool, incoming, args, basis);
      const finished = this.#commitChange(tool, incoming, ran, basis);
      // A machine and a back end act on each change, so the next call must wait for its commit.
      if (plugin.chart || plugin.backEnd) await finished.catch(() => {});
      return { finished, basis };
    });
    try {
      return await finished;
    } catch (error) {
      if (!(error instanceof BasisOutdated)) throw error;
      // An erasure may have taken another session's fields from a state that sessions share.
      const isShared = plugin.scope !== "session" || !scope;
      if (basis.committed || isShared) return this.#changeState(tool, incoming, true);
      throw new LogosError("unknown_session", `Session "${scope}" was removed during the call.`);
    }
  }

  async #runOnDraft(
    tool: CompiledTool,
    incoming: IncomingCall,
    args: unknown,
    basis: StateVersion,
  ): Promise<DraftRun> {
    const { chart, initialState } = this.#runtime.plugin;
    const { value: stored = initialState, committed } = basis;
    const draft: StateDraft = chart
      ? new ChartDraft(chart, plainOf(stored), true)
      : new Draft(stored);
    const ctx = toolContext(this.#runtime, { ...incoming, stateCommitted: committed }, draft);
    return { ...(await this.#invoke(tool, incoming, args, ctx, draft)), draft };
  }

  /** The call's entry is pending once this returns, and the promise waits for its commit. */
  #commitChange(
    tool: CompiledTool,
    incoming: IncomingCall,
    { outcome, patch, draft }: DraftRun,
    basis: StateVersion,
  ): Promise<Outcome> {
    const { scope, committed } = basis;
    const change = patch.length > 0 && {
      ...changeOf(this.#runtime, basis, patch),
      scope: scope || undefined,
    };
    return this.#finish({ ...finishedEntry(tool, incoming, outcome), ...change }, outcome, {
      // If the session was removed during the call, this commit must not bring its state back.
      precondition: change && scope ? () => incoming.cancelToken.throwIfAborted() : undefined,
      basis: change || committed ? basis : undefined,
    }).then(() => {
      if ("result" in outcome) draft.committed?.();
      return outcome;
    });
  }

  /** An `outward` call commits `started` before it runs, which is what makes it at-most-once. */
  async #runOutwardOrIdempotent(tool: CompiledTool, incoming: IncomingCall): Promise<Outcome> {
    const args = await parseArgs(tool, incoming);
    if (tool.capability.effect === "outward") {
      await this.#runtime.journal.record({
        type: "started",
        ...callInfoOf(tool, incoming),
        reconciles: tool.definition.reconcile && true,
      });
    }
    const { outcome } = await this.#invoke(tool, incoming, args);
    if (!tool.definition.reconcile || "result" in outcome)
      return this.#finishOutward(tool, incoming, outcome);
    // A call in doubt is left unfinished, so that its caller's next attempt has it reconciled.
    if (hasErrorCode(outcome, "outcome_unknown")) return outcome;
    if (incoming.cancelToken.reason) return this.#finishOutward(tool, incoming, outcome);
    // A throw does not show that nothing took place: the connection may have broken after the request.
    const found = await askReconcile(this.#runtime, tool, incoming, outcome.error);
    if (!found) return this.#finishOutward(tool, incoming, outcome);
    return "result" in found ? this.#finishOutward(tool, incoming, found, true) : found;
  }

  /** The outcome is kept in memory until it is committed, since the call cannot simply run again. */
  #finishOutward(
    tool: CompiledTool,
    incoming: IncomingCall,
    outcome: Outcome,
    reconciled?: true,
  ): Promise<Outcome> {
    const entry: Finished = { ...finishedEntry(tool, incoming, outcome), reconciled };
    if (tool.definition.compensate && "result" in outcome) {
      const { version } = this.#runtime.plugin;
      entry.receipt = { args: incoming.request.args, result: outcome.result, version };
    }
    this.#unrecorded.set(entry.call, { entry, outcome });
    return this.#finish(entry, outcome);
  }

  async #changeReversibly(tool: CompiledTool, incoming: IncomingCall): Promise<Outcome> {
    const { request, cancelToken } = incoming;
    const args = await parseArgs(tool, incoming);
    try {
      const known = runsAlone in tool.definition ? undefined : await keysOf(tool, args);
      return await withKeys(this.#runtime.locks, known ?? [everyToolKey], incoming, async () => {
        const keys = known ?? (await keysOf(tool, args));
        await this.#anchors.rollBackOverlapping(keys);
        cancelToken.throwIfAborted();
        return this.#anchorAndRun(tool, incoming, args, keys);
      });
    } catch (error) {
      if (hasCode(error, "storage_failed", "fenced")) throw error;
      if (this.#runtime.journal.state.unsettled.has(request.id))
        return { error: outcomeUnknown(messageOf(error)) };
      // Only the code before the tool's `run` can throw here, so a cancelled call has done nothing.
      const cancelled =
        cancelToken.reason &&
        toFailure(hasCode(error, cancelToken.reason.code) ? error : cancelToken.reason);
      return { error: cancelled ?? explainThrow(tool, error, cancelToken) };
    }
  }

  async #anchorAndRun(
    tool: CompiledTool,
    incoming: IncomingCall,
    args: unknown,
    keys: string[],
  ): Promise<Outcome> {
    const ctx = toolContext(this.#runtime, incoming);
    const { capability, definition } = tool;
    const anchor = await takeAnchor(this.#runtime, capability.name, () =>
      definition.anchor?.(args, ctx),
    );
    const before = await fingerprintsOf(tool, keys);
    // The call may have been cancelled while the anchor was taken, and must then have no effect.
    incoming.cancelToken.throwIfAborted();
    const started = {
      type: "started",
      ...callInfoOf(tool, incoming),
      ...anchor,
      keys,
      before,
    } as const;
    await this.#runtime.journal.record(started);

    let { outcome } = await this.#invoke(tool, incoming, args, ctx);
    let after: Fingerprints | undefined;
    try {
      if ("result" in outcome) after = await fingerprintsOf(tool, keys);
    } catch (error) {
      outcome = { error: explainThrow(tool, error, incoming.cancelToken) };
    }
    // A call that fails is rolled back, just as one that was killed would be.
    if ("error" in outcome) await this.#anchors.rollBackOverlapping(keys);
    return this.#finish({ ...finishedEntry(tool, incoming, outcome), after }, outcome);
  }

  #invoke(
    tool: CompiledTool,
    incoming: IncomingCall,
    args: unknown,
    ctx = toolContext(this.#runtime, incoming),
    draft?: StateDraft,
  ): ReturnType<typeof invoke> {
    const { onFailpoint } = this.#runtime;
    const run = (): ReturnType<typeof invoke> =>
      invoke(
        tool,
        args,
        ctx,
        { call: incoming.request.id, cancelToken: incoming.cancelToken },
        draft,
      );
    if (!onFailpoint || isHookName(tool.capability.name)) return run();
    let hasResult = false;
    return onFailpoint(failpointOf("before-tool", incoming.request))
      .then(async (around) => {
        const ran = await (around ? around(run) : run());
        hasResult = "result" in ran.outcome;
        return ran;
      })
      .finally(() => onFailpoint({ ...failpointOf("during-tool", incoming.request), hasResult }));
  }

  async #finish(
    entry: Finished,
    outcome: Outcome,
    conditions?: RecordConditions,
  ): Promise<Outcome> {
    // The outcome is committed before the reply, so that a resent call gets this same answer.
    await this.#runtime.journal.record(entry, outcome, conditions);
    this.#unrecorded.delete(entry.call);
    return outcome;
  }
}
