import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import type { Stop } from "../../../protocol/async/cancel-token.ts";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import {
  canUndo,
  type Deed,
  PluginHistory,
  type Span,
} from "../../../store/plugin/effect-history.ts";
import type { Finished, Prints } from "../../../store/plugin/entries.ts";
import { covers, describeKey, stateKey } from "../../../store/plugin/keys.ts";
import type { Asked, Host } from "../context.ts";
import { type Anchors, noInverse, printsOf, undoContext } from "./anchors.ts";

/**
 * With a `call`, the undo `by` takes that one back. Without, the whole span is only checked. `waitMs`
 * is how long to wait for running calls that hold the same keys.
 */
export type UndoArgs = { span: Span; by: string; call?: string; waitMs: number };

/** Why a call was not taken back. The rest of an undo goes on after `left`, and not `conflict`. */
export type Objection = { call: string; kind: "conflict" | "left"; reason: string };

/** What the keys will hold once the newer deeds have been undone. Undefined is nothing. */
type Foreseen = Map<string, string | undefined>;

/** An undo asks once for each step, and each should not replay the stream. */
const historyKeptMs = 10_000;
/** Checking one call looks at every later write, so a long check must let the event loop run. */
const checksPerYield = 16;

/** A plugin's part in undoing a session. Asking it twice for the same thing changes nothing. */
export class UndoDesk {
  readonly #host: Host;
  readonly #anchors: Anchors;
  readonly #histories = new Map<string, { history: PluginHistory; expiry: NodeJS.Timeout }>();

  constructor(host: Host, anchors: Anchors) {
    this.#host = host;
    this.#anchors = anchors;
  }

  answer(
    { request: { id }, stop }: Asked,
    { span, by, call, waitMs }: UndoArgs,
  ): Promise<Objection[]> {
    const { locks, journal } = this.#host;
    // A harness that replaces a dead one waits here for the step that the dead one had asked for.
    return locks.run([`undo/${span.session}`], id, async () => {
      const history = await journal.catchUp(this.#historyOf(span));
      const asked = (): Deed[] => {
        const deeds = call ? [history.deeds.get(call)] : [...history.deeds.values()].reverse();
        return deeds.filter((deed) => deed !== undefined).filter(canUndo);
      };
      const keys = [...new Set(asked().flatMap(locksOf))];
      return this.#withKeys(keys, { id, stop, waitMs }, async () => {
        await this.#anchors.recover(keys);
        await journal.catchUp(history);
        const objections: Objection[] = [];
        const foreseen: Foreseen = new Map();
        for (const [index, deed] of asked().entries()) {
          if (index > 0 && index % checksPerYield === 0) await yieldToEventLoop();
          // A step that its caller has given up on, and reported as failed, must not begin.
          stop.check();
          const objection =
            (await this.#check(deed, history, foreseen, by)) ??
            (call ? await this.#takeBack(deed, history, by) : undefined);
          if (objection) objections.push({ call: deed.call, ...objection });
        }
        return objections;
      });
    });
  }

  /** Gives up before the caller does, so that the error can name the call that is in the way. */
  #withKeys<T>(
    keys: string[],
    { id, stop, waitMs }: { id: string; stop: Stop; waitMs: number },
    work: () => Promise<T>,
  ): Promise<T> {
    const { locks, journal } = this.#host;
    const giveUp = (): void => {
      const waited = `The undo waited ${waitMs} ms for a running call in "${journal.fold.stream.name}".`;
      const advice = locks.describeBlocker(keys) ?? "Undo again once that has ended.";
      stop.abort(new LogosError("undo_failed", `${waited} ${advice}`));
    };
    const timer = setTimeout(giveUp, waitMs);
    const begin = (): Promise<T> => {
      clearTimeout(timer);
      return work();
    };
    return locks.run(keys, id, begin, { stop }).finally(() => clearTimeout(timer));
  }

  #historyOf(span: Span): PluginHistory {
    const key = JSON.stringify(span);
    const kept = this.#histories.get(key) ?? {
      history: new PluginHistory(this.#host.journal.fold.stream.name, span),
      expiry: setTimeout(() => this.#histories.delete(key), historyKeptMs).unref(),
    };
    this.#histories.set(key, kept);
    kept.expiry.refresh();
    return kept.history;
  }

  async #check(
    deed: Deed,
    history: PluginHistory,
    foreseen: Foreseen,
    by: string,
  ): Promise<Omit<Objection, "call"> | undefined> {
    const { definition } = this.#host.plugin.tools.get(deed.tool) ?? {};
    if (deed.receipted) {
      const reason = definition?.compensate ? whyNotCompensate(deed, by) : noInverse(deed.tool);
      return reason ? { kind: "left", reason } : undefined;
    }
    const later = history.overwriter(deed);
    if (later && !later.writer)
      return {
        kind: "left",
        reason: "its plugin's machine has moved on by itself, or was changed",
      };
    const reason =
      (later && `${later.writer} has since written ${describeKey(later.key)}`) ??
      (deed.effect === "reversible" && !definition?.undo ? noInverse(deed.tool) : undefined) ??
      (await this.#outsideEdit(deed, foreseen).catch(messageOf));
    return reason ? { kind: "conflict", reason } : undefined;
  }

  async #outsideEdit(deed: Deed, foreseen: Foreseen): Promise<string | undefined> {
    const { keys, before = [], after } = deed;
    const tool = this.#host.plugin.tools.get(deed.tool);
    const prints = tool && after && (await printsOf(tool, keys));
    if (!prints) return undefined;
    const now: Foreseen = new Map(prints);
    for (const [key, print] of foreseen)
      if (keys.some((own) => covers(own, key))) now.set(key, print);
    for (const [key] of after) foreseen.set(key, undefined);
    for (const [key, print] of before) foreseen.set(key, print);

    const [changed, stillChanged] = [differences(now, after), differences(now, before)];
    // What has been put back already is no obstacle, whether by hand or by an undo that failed.
    const edited = deed.undoFailure
      ? changed.find((key) => stillChanged.includes(key))
      : stillChanged.length > 0 && changed[0];
    return edited ? `${describeKey(edited)} has since been changed outside Logos` : undefined;
  }

  async #takeBack(
    deed: Deed,
    history: PluginHistory,
    by: string,
  ): Promise<Omit<Objection, "call"> | undefined> {
    const { journal } = this.#host;
    const { call, inverse, receipted, keys } = deed;
    if (inverse) await journal.record({ type: "undone", call, by, ...inverse });
    else if (receipted) await this.#compensate(deed, receipted, by);
    else {
      await journal.record({ type: "undoing", call, by, anchored: deed.seq, keys });
      // From here it is an effect that is half there, exactly as if this process had been killed.
      await this.#anchors.recover(keys);
    }
    await journal.catchUp(history);
    if (deed.undoFailure === undefined) return undefined;
    if (receipted) return { kind: "left", reason: compensationFailed(deed) };
    throw new LogosError("undo_failed", `The undo of ${deed.tool} failed: ${deed.undoFailure}`);
  }

  async #compensate({ call, tool: name }: Deed, receipted: number, by: string): Promise<void> {
    const { journal, plugin } = this.#host;
    const tool = plugin.tools.get(name);
    const { receipt, ...about } = await journal.entry<Required<Finished>>(receipted);
    await journal.record({ type: "undoing", call, by });
    try {
      const ctx = undoContext({ ...about, version: receipt.version });
      await tool?.definition.compensate?.(await tool.parse(receipt.args), receipt.result, ctx);
    } catch (error) {
      return journal.record({ type: "undo.failed", call, by, reason: messageOf(error) });
    }
    await journal.record({ type: "undone", call, by });
  }
}

/** State calls take turns on their whole scope, whatever part of it they write. */
function locksOf({ inverse, keys }: Deed): string[] {
  return inverse ? [stateKey(inverse.scope)] : keys;
}

/** A compensation is an effect like its tool's, and is repeated only if that may be. */
function whyNotCompensate(deed: Deed, by: string): string | undefined {
  if (deed.stage === "undoing" && deed.effect === "outward") {
    return "its process died while compensating, which may or may not have happened";
  }
  return deed.undoFailure !== undefined && deed.by === by ? compensationFailed(deed) : undefined;
}

function compensationFailed({ undoFailure }: Deed): string {
  return `its compensation failed: ${undoFailure}`;
}

function differences(now: Foreseen, then: Prints): string[] {
  const recorded = new Map(then);
  const keys = new Set([...now.keys(), ...recorded.keys()]);
  return [...keys].filter((key) => now.get(key) !== recorded.get(key));
}
