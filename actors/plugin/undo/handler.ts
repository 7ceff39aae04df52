// A plugin's side of a session's undo. The harness's `UndoExecutor` first asks it to check all the
// calls for conflicts, and then to undo them one at a time. A repeated request changes nothing.
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import { hasCode, LogosError, messageOf } from "../../../protocol/errors.ts";
import {
  canUndo,
  EffectHistory,
  type EffectRecord,
  pastHorizon,
  type UndoScope,
} from "../../../store/plugin/effect-history.ts";
import type { Fingerprints, Finished, PluginBody } from "../../../store/plugin/entries.ts";
import { covers, describeKey, stateKey } from "../../../store/plugin/keys.ts";
import { withoutUndoneFields } from "../../../store/plugin/session-fields.ts";
import { StreamShortened } from "../../../store/stream/stream-state.ts";
import type { IncomingCall, PluginRuntime } from "../context.ts";
import { type AnchorRollback, fingerprintsOf, noInverse, undoContext } from "./anchors.ts";

/**
 * The arguments of `logos:undo`. `span` is the wire's name for the undo's scope, and `by` is the
 * undo's id. With a `call`, that call is undone. Without, all the calls are only checked. `waitMs`
 * is how long to wait for running calls that have locked the same keys.
 */
export type UndoArgs = { span: UndoScope; by: string; call?: string; waitMs: number };

/** Why a call was not undone. The rest of an undo goes on after `left`, but stops at a `conflict`. */
export type UndoBlocker = { call: string; kind: "conflict" | "left"; reason: string };

/** Each key's fingerprint once the newer effects have been undone. Undefined means that nothing is there. */
type PredictedFingerprints = Map<string, string | undefined>;

/** Commits a step's first entry, unless the stream has been rewritten since the step was checked. */
type BeginStep = (body: PluginBody) => Promise<void>;

/** How long a history is cached. An undo sends a request for each call, and all share one history. */
const historyKeptMs = 10_000;
/** Checking one call looks at every later write, so a long check must let the event loop run. */
const checksPerYield = 16;

export class UndoHandler {
  readonly #runtime: PluginRuntime;
  readonly #anchors: AnchorRollback;
  readonly #histories = new Map<string, { history: EffectHistory; expiry: NodeJS.Timeout }>();

  constructor(runtime: PluginRuntime, anchors: AnchorRollback) {
    this.#runtime = runtime;
    this.#anchors = anchors;
  }

  answer(incoming: IncomingCall, args: UndoArgs): Promise<UndoBlocker[]> {
    const { locks, journal } = this.#runtime;
    // A harness that replaces a dead one waits here for the step that the dead one had asked for.
    return locks.run([`undo/${args.span.session}`], incoming.request.id, async () => {
      for (;;) {
        const { rewrites } = journal;
        try {
          return await this.#answer(incoming, args, rewrites);
        } catch (error) {
          // The entries that the step needs may have been deleted since they were read.
          if (journal.rewrites === rewrites || !hasCode(error, "conflict", "bad_transcript"))
            throw error;
        }
      }
    });
  }

  async #answer(
    { request: { id }, cancelToken }: IncomingCall,
    { span: undoScope, by, call, waitMs }: UndoArgs,
    rewrites: number,
  ): Promise<UndoBlocker[]> {
    const { journal } = this.#runtime;
    const history = await journal.readInto(this.#historyOf(undoScope, rewrites));
    const toUndo = (): EffectRecord[] => {
      const effects = call ? [history.effects.get(call)] : [...history.effects.values()].reverse();
      return effects.filter((effect) => effect !== undefined).filter(canUndo);
    };
    const begin = (body: PluginBody): Promise<void> =>
      journal.record(body, undefined, {
        precondition() {
          if (journal.rewrites !== rewrites) throw new StreamShortened(journal.state.stream);
        },
      });
    const keys = [...new Set(toUndo().flatMap(locksOf))];
    return this.#withKeys(keys, { id, cancelToken, waitMs }, async () => {
      // A `state` call gives up its key before its change is committed.
      await journal.settled();
      await this.#anchors.rollBackOverlapping(keys);
      await journal.readInto(history);
      // The stream may have been shortened since the harness made its plan.
      const blockers = (call ? [call] : [...history.expired.keys()])
        .filter((each) => history.expired.has(each))
        .map(
          (each): UndoBlocker => ({
            call: each,
            kind: "left",
            reason: pastHorizon(journal.state.stream.name),
          }),
        );
      const predicted: PredictedFingerprints = new Map();
      for (const [index, effect] of toUndo().entries()) {
        if (index > 0 && index % checksPerYield === 0) await yieldToEventLoop();
        // If the harness has timed out and reported this step as failed, the step must not begin.
        cancelToken.throwIfAborted();
        const blocker =
          (await this.#check(effect, history, predicted, by)) ??
          (call ? await this.#undoEffect(effect, history, by, begin) : undefined);
        if (blocker) blockers.push({ call: effect.call, ...blocker });
      }
      return blockers;
    });
  }

  /** Runs `work` with `keys` locked. Times out before the caller, so that the error can name the blocker. */
  #withKeys<T>(
    keys: string[],
    { id, cancelToken, waitMs }: { id: string; cancelToken: CancelToken; waitMs: number },
    work: () => Promise<T>,
  ): Promise<T> {
    const { locks, journal } = this.#runtime;
    const giveUp = (): void => {
      const waited = `The undo waited ${waitMs} ms for a running call in "${journal.state.stream.name}".`;
      const advice = locks.describeBlocker(keys) ?? "Undo again once that has ended.";
      cancelToken.abort(new LogosError("undo_failed", `${waited} ${advice}`));
    };
    const timer = setTimeout(giveUp, waitMs);
    const begin = (): Promise<T> => {
      clearTimeout(timer);
      return work();
    };
    return locks.run(keys, id, begin, { cancelToken }).finally(() => clearTimeout(timer));
  }

  #historyOf(undoScope: UndoScope, rewrites: number): EffectHistory {
    const key = JSON.stringify([undoScope, rewrites]);
    const kept = this.#histories.get(key) ?? {
      history: new EffectHistory(this.#runtime.journal.state.stream.name, undoScope, {
        conflicts: true,
      }),
      expiry: setTimeout(() => this.#histories.delete(key), historyKeptMs).unref(),
    };
    this.#histories.set(key, kept);
    kept.expiry.refresh();
    return kept.history;
  }

  async #check(
    effect: EffectRecord,
    history: EffectHistory,
    predicted: PredictedFingerprints,
    by: string,
  ): Promise<Omit<UndoBlocker, "call"> | undefined> {
    const { definition } = this.#runtime.plugin.tools.get(effect.tool) ?? {};
    if (effect.receipted) {
      const reason = definition?.compensate ? whyNotCompensate(effect, by) : noInverse(effect.tool);
      return reason ? { kind: "left", reason } : undefined;
    }
    const later = history.overwriter(effect);
    if (later && !later.writer)
      return {
        kind: "left",
        reason: "its plugin's machine has moved on by itself, or was changed",
      };
    const reason =
      (later && `${later.writer} has since written ${describeKey(later.key)}`) ??
      (effect.effect === "reversible" && !definition?.undo ? noInverse(effect.tool) : undefined) ??
      (await this.#outsideEdit(effect, predicted).catch(messageOf));
    return reason ? { kind: "conflict", reason } : undefined;
  }

  async #outsideEdit(
    effect: EffectRecord,
    predicted: PredictedFingerprints,
  ): Promise<string | undefined> {
    const { keys, before = [], after } = effect;
    const tool = this.#runtime.plugin.tools.get(effect.tool);
    const fingerprints = tool && after && (await fingerprintsOf(tool, keys));
    if (!fingerprints) return undefined;
    const now: PredictedFingerprints = new Map(fingerprints);
    for (const [key, fingerprint] of predicted)
      if (keys.some((own) => covers(own, key))) now.set(key, fingerprint);
    for (const [key] of after) predicted.set(key, undefined);
    for (const [key, fingerprint] of before) predicted.set(key, fingerprint);

    const [changed, stillChanged] = [differences(now, after), differences(now, before)];
    // A key that is already restored is no conflict, whether a person or a failed undo restored it.
    const edited = effect.undoFailure
      ? changed.find((key) => stillChanged.includes(key))
      : stillChanged.length > 0 && changed[0];
    return edited ? `${describeKey(edited)} has since been changed outside Logos` : undefined;
  }

  async #undoEffect(
    effect: EffectRecord,
    history: EffectHistory,
    by: string,
    begin: BeginStep,
  ): Promise<Omit<UndoBlocker, "call"> | undefined> {
    const { journal } = this.#runtime;
    const { call, inverse, receipted, keys } = effect;
    if (inverse) {
      const patch = await withoutUndoneFields(inverse.patch, (each) => journal.wasUndone(each));
      await begin({ type: "undone", call, by, scope: inverse.scope, patch });
    } else if (receipted) await this.#compensate(effect, receipted, by, begin);
    else {
      await begin({ type: "undoing", call, by, anchored: effect.seq, keys });
      // The call is now unsettled, so it is rolled back just as if this process had been killed.
      await this.#anchors.rollBackOverlapping(keys);
    }
    const now = (await journal.readInto(history)).effects.get(call);
    if (now?.undoFailure === undefined) return undefined;
    if (receipted) return { kind: "left", reason: compensationFailed(now) };
    throw new LogosError("undo_failed", `The undo of ${effect.tool} failed: ${now.undoFailure}`);
  }

  async #compensate(
    { call, tool: name }: EffectRecord,
    receipted: number,
    by: string,
    begin: BeginStep,
  ): Promise<void> {
    const { journal, plugin, onFailpoint } = this.#runtime;
    const tool = plugin.tools.get(name);
    const { receipt, ...info } = await journal.entry<Required<Finished>>(receipted);
    await begin({ type: "undoing", call, by });
    try {
      const ctx = undoContext({ ...info, version: receipt.version });
      await tool?.definition.compensate?.(await tool.parse(receipt.args), receipt.result, ctx);
    } catch (error) {
      return journal.record({ type: "undo.failed", call, by, reason: messageOf(error) });
    }
    if (onFailpoint)
      await onFailpoint({ point: "during-undo", call, tool: name, session: info.session });
    await journal.record({ type: "undone", call, by });
  }
}

/** A `state` call locks its whole scope, whatever part of the state it writes. */
function locksOf({ inverse, keys }: EffectRecord): string[] {
  return inverse ? [stateKey(inverse.scope)] : keys;
}

/** A compensation has its tool's `effect`, so an interrupted `outward` one is never repeated. */
function whyNotCompensate(effect: EffectRecord, by: string): string | undefined {
  if (effect.stage === "undoing" && effect.effect === "outward") {
    return "its process died while compensating, which may or may not have happened";
  }
  return effect.undoFailure !== undefined && effect.by === by
    ? compensationFailed(effect)
    : undefined;
}

function compensationFailed({ undoFailure }: EffectRecord): string {
  return `its compensation failed: ${undoFailure}`;
}

function differences(now: PredictedFingerprints, then: Fingerprints): string[] {
  const recorded = new Map(then);
  const keys = new Set([...now.keys(), ...recorded.keys()]);
  return [...keys].filter((key) => now.get(key) !== recorded.get(key));
}
