// Finds what a session and its sub-agents did after a position, from the transcripts alone. The
// plugins' streams are read as well as the session's, because they also hold the calls that tools
// made. `UndoExecutor` asks for a plan several times, and later plans read only the new entries.
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { originOf, rootCallOf } from "../../../protocol/call-id.ts";
import { hasCode } from "../../../protocol/errors.ts";
import type { Effect } from "../../../protocol/messages.ts";
import {
  EffectHistory,
  type EffectRecord,
  pastHorizon,
  type UndoRange,
  type UndoScope,
} from "../../../store/plugin/effect-history.ts";
import { findErasedCalls } from "../../../store/plugin/erase.ts";
import type { UndoItem, UndoReport } from "../../../store/session/entries.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import { mergeByCause, type Occurrence } from "./causal-order.ts";
import {
  type MadeCall,
  type Milestone,
  readSessionCalls,
  type UndoneSession,
} from "./session-calls.ts";

/** A call to undo, and the plugin that ran it. */
export type UndoStep = { node: string; effect: EffectRecord; item: UndoItem };

export interface UndoPlan {
  undoScope: UndoScope;
  /** The calls to undo, newest first. */
  steps: UndoStep[];
  /**
   * The calls that are erased or past the undo horizon, and the plugins and sub-agents whose streams
   * are damaged or missing, and so may hide more calls.
   */
  unreadable: UndoReport["left"];
  /** The abandoned calls that have no recorded end, and so may yet take effect. */
  unfinished: { node: string; call: string }[];
}

const irreversibleEffects: Effect[] = ["idempotent", "outward"];

export class UndoPlanner {
  /** The calls that were still running when the undo stopped waiting for them. */
  readonly stillRunning = new Set<string>();
  readonly #transcript: Transcript;
  readonly #session: UndoneSession;
  readonly #range: UndoRange;
  #histories = new Map<string, EffectHistory>();
  /** The `UndoScope` that `#histories` were built for, as JSON. */
  #scopeKey = "";

  constructor(transcript: Transcript, session: UndoneSession, range: UndoRange) {
    this.#transcript = transcript;
    this.#session = session;
    this.#range = range;
  }

  async plan(): Promise<UndoPlan> {
    const [session, range] = [this.#session.stream.name, this.#range];
    const { callers, agents, made, milestones, missing, earlier } = await readSessionCalls(
      this.#transcript,
      this.#session,
      range,
    );
    const undoScope: UndoScope = { session, callers, ...range, agents };
    const damaged = await this.#readPlugins(undoScope);
    const unreadable = [...this.#expired(made), ...(await this.#erased(made)), ...damaged];
    for (const { name, seq } of missing) {
      const detail = `any calls of the sub-agent "${name}"`;
      unreadable.push({ seq, tool: "", detail, reason: "its transcript is missing" });
    }
    for (const seq of earlier) {
      const detail = "any calls of the sub-agent that ended here";
      unreadable.push({ seq, tool: "", detail, reason: "it began before the savepoint" });
    }
    const effectsUnder = indexEffects(this.#histories);
    const steps = await mergeByCause([
      ...[...this.#histories].map(([node, history]) =>
        this.#occurrencesInPlugin(node, history, made, effectsUnder),
      ),
      ...milestones.map((list) => list.map((each) => occurrenceOf(each, made, effectsUnder))),
    ]);
    return { undoScope, steps: steps.reverse(), unreadable, unfinished: this.#unfinished(made) };
  }

  async #readPlugins(undoScope: UndoScope): Promise<UndoPlan["unreadable"]> {
    const scopeKey = JSON.stringify(undoScope);
    if (scopeKey !== this.#scopeKey) [this.#scopeKey, this.#histories] = [scopeKey, new Map()];
    const unreadable: UndoPlan["unreadable"] = [];
    for (const node of await this.#transcript.list("plugin")) {
      const history = this.#histories.get(node) ?? new EffectHistory(node, undoScope);
      this.#histories.delete(node);
      try {
        this.#histories.set(node, await history.read(this.#transcript));
      } catch (error) {
        // Any other failure may be temporary. Going on would skip calls that can in fact be undone.
        if (!hasCode(error, "bad_transcript")) throw error;
        const detail = `any calls to "${node}"`;
        unreadable.push({ seq: 0, tool: "", detail, reason: error.message });
      }
      await yieldToEventLoop();
    }
    return unreadable;
  }

  /** Lists the calls whose entries were deleted when their plugins' streams were shortened. */
  #expired(made: Map<string, MadeCall>): UndoReport["left"] {
    const left: UndoReport["left"] = [];
    for (const [node, { expired, horizon }] of this.#histories) {
      if (horizon === 0) continue;
      const calls = new Map(expired);
      // A shortened stream keeps no list for a session that was removed, and is now imported again.
      for (const { call, item } of this.#missingFrom(node, made)) calls.set(call, item.tool);
      for (const [call, tool] of [...calls].reverse())
        left.push({ ...itemOf({ call, tool }, made), reason: pastHorizon(node) });
    }
    return left.sort((a, b) => b.seq - a.seq);
  }

  /** Lists the calls that were erased before the session was imported again, unless `#expired` does. */
  async #erased(made: Map<string, MadeCall>): Promise<UndoReport["left"]> {
    const left: UndoReport["left"] = [];
    for (const [node, { horizon }] of this.#histories) {
      const missing = horizon === 0 ? this.#missingFrom(node, made) : [];
      const calls = missing.map(({ call }) => call);
      const erased = await findErasedCalls(this.#transcript, node, calls);
      const reason = `what "${node}" recorded of it was erased`;
      for (const { call, item } of missing) if (erased.has(call)) left.push({ ...item, reason });
    }
    return left.sort((a, b) => b.seq - a.seq);
  }

  /** Lists the calls from before an import that a plugin has answered, and of which it has no end. */
  #missingFrom(node: string, made: Map<string, MadeCall>): MadeCall[] {
    const formerIds = this.#session.ids.slice(0, -1);
    return [...made.values()].filter(({ call, route, end }) => {
      const isRecorded = route.node === node && route.effect !== "read" && end === "done";
      const isImported = formerIds.includes(originOf(call).caller);
      return isRecorded && isImported && !this.#histories.get(node)?.ended.has(call);
    });
  }

  /** Lists a plugin's effects, and the calls that its tools made, in the order of its stream. */
  #occurrencesInPlugin(
    node: string,
    { effects, sent }: EffectHistory,
    made: Map<string, MadeCall>,
    effectsUnder: Map<string, string[]>,
  ): Occurrence<UndoStep>[] {
    const stepOf = (effect: EffectRecord): UndoStep => ({
      node,
      effect,
      item: itemOf(effect, made),
    });
    /** For each call, the effects under the latest nested call that it has made. */
    const lastNested = new Map<string, string[] | undefined>();
    const records = [...sent.values(), ...effects.values()].sort((a, b) => a.seq - b.seq);
    return records.map((record): Occurrence<UndoStep> => {
      const { call, at } = record;
      const begun = [`sent ${rootCallOf(call)}`];
      if ("stage" in record) {
        const [after, likelyAfter] = [[...begun, `sent ${call}`], lastNested.get(call)];
        return { id: `effect ${call}`, at, after, likelyAfter, item: stepOf(record) };
      }
      const parent = call.slice(0, call.lastIndexOf("/"));
      const likelyAfter = lastNested.get(parent);
      lastNested.set(parent, effectsUnder.get(call));
      // An `idempotent` call has no record until it ends, but must be reported if it is running.
      const isUnrecorded = this.stillRunning.has(call) && record.route.effect === "idempotent";
      const item = isUnrecorded ? stepOf(unrecordedEffect(record, "started")) : undefined;
      return { id: `sent ${call}`, at, after: [...begun, `sent ${parent}`], likelyAfter, item };
    });
  }

  #unfinished(made: Map<string, MadeCall>): UndoPlan["unfinished"] {
    const own = [...made.values()].filter(
      ({ end, unapproved, isShared }) => end === "unknown" && !unapproved && !isShared,
    );
    const nested = [...this.#histories.values()]
      .flatMap(({ sent }) => [...sent.values()])
      .filter(({ call }) => made.get(rootCallOf(call))?.end !== "open");
    return [...own, ...nested]
      .filter(
        ({ call, route }) => route.stream && !this.#histories.get(route.node)?.ended.has(call),
      )
      .map(({ call, route }) => ({ node: route.node, call }));
  }
}

/** Maps each call to the occurrence ids of its own effect and of its nested calls' effects. */
function indexEffects(histories: Map<string, EffectHistory>): Map<string, string[]> {
  const beneath = new Map<string, string[]>();
  for (const { effects } of histories.values()) {
    for (const call of effects.keys()) {
      for (let end = call.length; end > 0; end = call.lastIndexOf("/", end - 1)) {
        const ids = beneath.get(call.slice(0, end)) ?? [];
        beneath.set(call.slice(0, end), ids);
        ids.push(`effect ${call}`);
      }
    }
  }
  return beneath;
}

function occurrenceOf(
  { type, call, at }: Milestone,
  made: Map<string, MadeCall>,
  effectsUnder: Map<string, string[]>,
): Occurrence<UndoStep> {
  const id = `${type} ${call}`;
  const effects = effectsUnder.get(call) ?? [];
  switch (type) {
    case "sent": {
      const isRecorded = effects.includes(`effect ${call}`);
      return {
        id,
        at,
        after: [],
        item: isRecorded ? undefined : unrecordedStep(made.get(call), at),
      };
    }
    case "answered":
      // A nested call that its tool abandoned may take effect after the answer.
      return { id, at, after: [`effect ${call}`], likelyAfter: effects };
    case "began":
      return { id, at, after: [`delegated ${call}`] };
    case "received":
      return { id, at, after: [`replied ${call}`] };
    default:
      return { id, at, after: [] };
  }
}

/** Returns a step for a call that may have had an effect of which its provider has no record. */
function unrecordedStep(made: MadeCall | undefined, at: number): UndoStep | undefined {
  if (!made || made.end === "refused" || !irreversibleEffects.includes(made.route.effect))
    return undefined;
  const { call, route, item, end } = made;
  const answered = end === "done" || end === "failed";
  // A provider with a stream records an outward call before it runs, and any other once it ends.
  if (route.stream && (route.effect === "outward" || answered)) return undefined;
  const record = { call, route, tool: item.tool, seq: item.seq, at };
  return { node: route.node, effect: unrecordedEffect(record, answered ? end : "started"), item };
}

function unrecordedEffect(
  {
    call,
    tool,
    route,
    seq,
    at,
  }: Pick<EffectRecord, "call" | "tool" | "seq" | "at"> & Pick<MadeCall, "route">,
  stage: EffectRecord["stage"],
): EffectRecord {
  return { call, tool, effect: route.effect, seq, at, keys: [], stage };
}

function itemOf(
  { call, tool }: Pick<EffectRecord, "call" | "tool">,
  made: Map<string, MadeCall>,
): UndoItem {
  const { seq, depth } = originOf(call);
  const own = made.get(rootCallOf(call))?.item;
  const detail = own && depth === 0 ? own.detail : `called by ${own?.tool ?? "a lost call"}`;
  return { seq: own?.seq ?? seq, tool, detail };
}
