// Replays a plugin's stream to find the effects of the calls that an undo covers, and the later
// writes that conflict with them. The harness plans an undo from this, and the plugin checks each
// step against it.
import { originOf } from "../../protocol/call-id.ts";
import type { Effect } from "../../protocol/messages.ts";
import type { Route } from "../../protocol/routing/catalog.ts";
import { inverseOf, type Patch, type Target } from "../chart/patch.ts";
import type { Entry } from "../stream/transcript.ts";
import type { CallInfo, Fingerprints, Finished, PluginBody, StateChange } from "./entries.ts";
import { isChartKey, keysOfPatches, overlap } from "./keys.ts";
import { PluginState } from "./state.ts";

/** The calls that an undo covers: a session's calls after position `after`, and all their nested calls. */
export type UndoScope = {
  session: string;
  /** Every unique id that the session's stream has had. */
  callers: string[];
  after: number;
  /** The unique ids of the sub-agents started after that position. All of their calls are covered. */
  agents: string[];
};

/** One call that an undo covers, as its provider recorded it. */
export interface EffectRecord {
  call: string;
  tool: string;
  effect: Effect;
  /** The position of the call's first entry, which holds its anchor if it has one. */
  seq: number;
  /** The time of that entry, by the plugin's clock. */
  at: number;
  keys: string[];
  stage: "started" | "done" | "failed" | "undoing" | "undone";
  /** The id of the last undo that tried to reverse the call. `undoFailure` is why that failed. */
  by?: string;
  undoFailure?: string;
  inverse?: StateChange;
  before?: Fingerprints;
  after?: Fingerprints;
  /** The position of the entry that holds the call's `receipt`, if it can be compensated. */
  receipted?: number;
}

/** A call that one of this plugin's tools made, as part of a covered call. */
type NestedCall = Pick<EffectRecord, "call" | "tool" | "seq" | "at"> & { route: Route };

/** A write that the undo does not cover. With no `writer`, the plugin's machine made it by itself. */
export type Write = { seq: number; keys: string[]; writer?: string };

/** A replay sees the state before each change, so the inverse of a state change needs no entry. */
export class EffectHistory extends PluginState {
  /** The covered calls' effects, oldest first. */
  readonly effects = new Map<string, EffectRecord>();
  readonly sent = new Map<string, NestedCall>();
  /** The covered calls that have a `finished` entry, whether or not they changed anything. */
  readonly ended = new Set<string>();
  readonly #undoScope: UndoScope;
  readonly #writes = new Map<string, Write>();
  /** The time of the entry being applied. */
  #at = 0;
  /** Whether the entry being applied belongs to a covered call. */
  #isCovered = false;
  /** For each scope that the entry being applied changes, the inverse of each patch so far. */
  readonly #inverses = new Map<string, Patch[][]>();

  constructor(name: string, undoScope: UndoScope) {
    super(name);
    this.#undoScope = undoScope;
  }

  /** Finds a later write that is still in place, and that undoing this effect would destroy. */
  overwriter({ seq, keys }: EffectRecord): { key: string; writer?: string } | undefined {
    let found: { key: string; writer?: string } | undefined;
    for (const { writer, ...write } of this.#writes.values()) {
      if (write.seq < seq || (found && writer)) continue;
      const key = write.keys.find((theirs) => keys.some((ours) => overlap(ours, theirs)));
      if (key) found = { key, writer };
      // A write by the machine is reported in preference, since it can never be undone to make way.
      if (key && !writer) break;
    }
    return found;
  }

  protected override watchPatches(
    scope: string,
  ): ((target: Target, patch: Patch) => void) | undefined {
    // A write that is not covered matters only if it comes after one that is.
    if (!this.#isCovered && this.effects.size === 0) return undefined;
    const inverses: Patch[][] = [];
    this.#inverses.set(scope, inverses);
    return (target, patch) => inverses.push(inverseOf(target, patch, this.#isCovered));
  }

  protected override reduce(raw: Entry): void {
    const entry = raw as Entry<PluginBody>;
    if (this.isRepeatedStart(entry)) return;
    this.#at = entry.at;
    this.#isCovered = "call" in entry && this.#covers(entry);
    this.#inverses.clear();
    super.reduce(entry);
    const inverses = (): StateChange[] =>
      [...this.#inverses].map(([scope, each]) => ({ scope, patch: each.toReversed().flat() }));

    if (entry.type === "undone") this.#writes.delete(entry.call);
    if (entry.type === "migrated" || entry.type === "step") {
      const keys = keysOf(inverses());
      const ofChart = entry.type === "step" || keys.some(isChartKey);
      const writer = ofChart ? undefined : `the migration to version ${entry.version}`;
      if (this.effects.size > 0) this.#addWrite(`${entry.seq}`, writer, keys);
    } else if ("call" in entry && this.#isCovered) {
      this.#applyCovered(entry, inverses()[0]);
    } else if (entry.type === "forgotten") {
      this.#forgetEffects(entry.sessions);
    } else if ((entry.type === "started" || entry.type === "finished") && this.effects.size > 0) {
      const keys = "keys" in entry ? entry.keys : keysOf(inverses());
      this.#addWrite(entry.call, this.#describeWriter(entry), keys);
    }
  }

  #describeWriter({ session }: CallInfo): string {
    if (session === undefined) return "a direct call";
    return session === this.#undoScope.session
      ? "a call that is not part of this undo"
      : `session "${session}"`;
  }

  #covers({ call, session }: { call: string; session?: string }): boolean {
    const { caller, seq } = originOf(call);
    const { after, callers, agents } = this.#undoScope;
    if (agents.includes(caller)) return true;
    if (seq <= after || !callers.includes(caller)) return false;
    // A copy that was imported under another name may have sent calls under its original's unique id.
    // Each call's own entries name the session that sent it.
    return session === undefined || session === this.#undoScope.session;
  }

  /** Drops the effects on the state of removed sessions, since that state is gone. */
  #forgetEffects(sessions: string[]): void {
    if (sessions.length === 0) return;
    for (const [call, { inverse }] of this.effects)
      if (inverse && sessions.includes(inverse.scope)) this.effects.delete(call);
  }

  #addWrite(id: string, writer: string | undefined, keys: string[]): void {
    if (keys.length > 0) this.#writes.set(id, { seq: this.position, keys, writer });
  }

  #applyCovered(entry: PluginBody & { call: string }, inverse: StateChange | undefined): void {
    const record = this.effects.get(entry.call);
    if (entry.type === "started") {
      this.#add(entry, "keys" in entry ? { keys: entry.keys, before: entry.before } : {});
    } else if (entry.type === "finished") {
      this.ended.add(entry.call);
      this.#applyFinished(entry, inverse);
    } else if (entry.type === "sent") {
      const { call, tool, route } = entry;
      this.sent.set(call, { call, tool, route, seq: this.position, at: this.#at });
      // The call's provider has no stream, so this entry is the only record of its effect.
      if (!entry.route.stream)
        this.#add({ ...entry, effect: entry.route.effect }, { stage: "done" });
    } else if (entry.type === "undone" && !entry.by) {
      this.effects.delete(entry.call);
    } else if (record && entry.type === "undo.failed") {
      Object.assign(record, { stage: "done", by: entry.by, undoFailure: entry.reason });
    } else if (record && (entry.type === "undoing" || entry.type === "undone")) {
      Object.assign(record, { stage: entry.type, by: entry.by, undoFailure: undefined });
    }
  }

  #applyFinished(entry: Finished, inverse: StateChange | undefined): void {
    const { call, effect, failed, after, receipt } = entry;
    const changedNothing = effect === "state" ? !inverse?.patch.length : failed;
    if ((effect === "state" || effect === "reversible") && changedNothing) return;
    Object.assign(this.effects.get(call) ?? this.#add(entry, {}), {
      stage: failed ? "failed" : "done",
      after,
      receipted: receipt && this.position,
      ...(inverse && { inverse, keys: keysOf([inverse]) }),
    });
  }

  #add({ call, tool, effect }: CallInfo, more: Partial<EffectRecord>): EffectRecord {
    const firstEntry = { seq: this.position, at: this.#at };
    const record: EffectRecord = {
      call,
      tool,
      effect,
      ...firstEntry,
      keys: [],
      stage: "started",
      ...more,
    };
    this.effects.set(call, record);
    return record;
  }
}

/** Whether the effect has an inverse or a compensation that has not been applied. */
export function canUndo({ stage, effect, receipted }: EffectRecord): boolean {
  return stage !== "undone" && (effect === "state" || effect === "reversible" || !!receipted);
}

function keysOf(changes: StateChange[]): string[] {
  return changes.flatMap(({ scope, patch }) => keysOfPatches(scope, patch));
}
