// What a plugin's entries add up to: its state, the calls that it must not repeat, and the effects
// that it must roll back. `Journal` builds this from a snapshot and a replay, and keeps it current
// as it commits.
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { originOf } from "../../protocol/call-id.ts";
import type { Json } from "../../protocol/json.ts";
import type { Outline } from "../chart/outline.ts";
import type { PatchWatcher } from "../chart/patch.ts";
import { StreamShortened, StreamState } from "../stream/stream-state.ts";
import type { Entry } from "../stream/transcript.ts";
import {
  type Bookkeeping,
  changesOf,
  type Finished,
  horizonOf,
  type MountEffectState,
  type PluginBody,
  type RetainedCall,
  type Started,
  type Unsettled,
} from "./entries.ts";
import { type Packed, PackedMap } from "./packed-map.ts";
import { type SavedSummaries, ScopeStates } from "./scope-states.ts";

/** A caller with calls that it has not released. `upTo` and `at` are those of the newest. */
export type RetainedCaller = {
  caller: string;
  session: string | undefined;
  upTo: number;
  at: number;
};

/**
 * A watermark is the position up to which a caller has released its calls. It serves to refuse a
 * duplicate that is still on its way, so only the newest callers need one.
 */
const maxWatermarks = 10_000;

const changingTypes = new Set(["finished", "undone", "step", "migrated", "snapshot", "erased"]);

export type PluginSnapshot = Bookkeeping & {
  id: string;
  position: number;
  /** The scopes whose states are saved apart. A snapshot of format 1 has `states` instead. */
  scopes?: SavedSummaries;
  states?: [string, Json][];
  /** Watermarks that are older than those in `watermarks`. */
  packedWatermarks?: Packed;
};

export class PluginState extends StreamState {
  /** The version of the plugin that wrote the state, or last migrated it. */
  version = 1;
  outline: Outline | undefined;
  /** The reversible calls that are being run or undone now, or that a crash interrupted, by id. */
  readonly unsettled = new Map<string, Unsettled>();
  /** The mount effects that are in place, oldest first. */
  readonly mountEffects = new Map<string, MountEffectState>();
  /** The position up to which the plugin has read the stream of removed sessions. */
  removalsRead = 0;
  #states: ScopeStates;
  readonly #retained = new Map<string, Map<string, RetainedCall>>();
  readonly #watermarks: PackedMap<number>;
  /** True in a copy that checks entries before they are written, where `isRepeatedStart` excuses none. */
  #isStrict = false;
  /** The position of the last `snapshot` entry, if this replay began at a `segment` header. */
  #horizon = 0;

  constructor(name: string, snapshot?: PluginSnapshot) {
    super({ kind: "plugin", name });
    this.#states = new ScopeStates(snapshot?.scopes);
    this.#watermarks = new PackedMap(
      snapshot?.packedWatermarks,
      Number,
      new BoundedMap(maxWatermarks),
    );
    if (!snapshot) return;
    [this.id, this.position] = [snapshot.id, snapshot.position];
    this.#restore(snapshot);
    for (const [scope, value] of snapshot.states ?? [])
      this.#states.change(scope, [["=", [], value]], this.position);
  }

  /** The state of each scope that has been changed. */
  get states(): ScopeStates {
    return this.#states;
  }

  /** Whether the plugin keeps nothing for any session or caller. */
  get isEmpty(): boolean {
    return this.#states.size + this.#retained.size + this.#watermarks.size === 0;
  }

  get hasRetainedCalls(): boolean {
    return this.#retained.size > 0;
  }

  /** Whether the plugin has a retained call or a watermark for this caller. */
  knows(caller: string): boolean {
    return this.#retained.has(caller) || this.#watermarks.has(caller);
  }

  /** Leaves out a caller whose calls all lack `at`, since such old records name no session either. */
  retainedCallers(): RetainedCaller[] {
    return [...this.#retained].flatMap(([caller, calls]) => {
      const retained: RetainedCaller = { caller, session: undefined, upTo: 0, at: 0 };
      for (const [call, { session, at = 0 }] of calls) {
        retained.session ??= session;
        retained.upTo = Math.max(retained.upTo, originOf(call).seq);
        retained.at = Math.max(retained.at, at);
      }
      return retained.at > 0 ? [retained] : [];
    });
  }

  retained(call: string): RetainedCall {
    return this.#retained.get(originOf(call).caller)?.get(call) ?? {};
  }

  /** Returns the calls of `caller` that a release up to `upTo` would drop. */
  retainedUpTo(caller: string, upTo: number): string[] {
    return [...(this.#retained.get(caller)?.keys() ?? [])].filter(
      (call) => originOf(call).seq <= upTo,
    );
  }

  /** Whether the call's caller has recorded its result, so that the call can only be a late duplicate. */
  isReleased(call: string): boolean {
    const { caller, seq } = originOf(call);
    return seq <= (this.#watermarks.get(caller) ?? -1);
  }

  /** Drops what the retained calls of other callers say of the erased sessions and owners that they named. */
  disown(isErased: (call: RetainedCall) => boolean): void {
    for (const calls of this.#retained.values()) {
      for (const [call, retained] of calls) {
        const { stage, sent, at } = retained;
        if (isErased(retained)) calls.set(call, { stage, sent, at });
      }
    }
  }

  /** Returns the whole state, which must all be in memory. */
  snapshot(): PluginSnapshot & { states: [string, Json][] } {
    const states = this.#states
      .keys()
      .map((scope): [string, Json] => [scope, this.#states.get(scope) ?? null]);
    return { ...this.snapshotWithoutStates(), states };
  }

  snapshotWithoutStates(): PluginSnapshot {
    return {
      id: this.id,
      position: this.position,
      version: this.version,
      outline: this.outline,
      held: [...this.#retained.values()].flatMap((calls) => [...calls]),
      watermarks: this.#watermarks.entries().slice(-maxWatermarks),
      unsettled: [...this.unsettled],
      mountEffects: [...this.mountEffects],
      removalsRead: this.removalsRead,
    };
  }

  override copyToCheck(entries: Entry[]): PluginState {
    const copy = new PluginState(this.stream.name);
    [copy.id, copy.position, copy.#isStrict] = [this.id, this.position, true];
    const bodies = entries as Entry<PluginBody>[];
    copy.#states = this.#states.copy(bodies.flatMap(changesOf).map(({ scope }) => scope));
    for (const entry of bodies)
      if ("call" in entry) copy.#retain(entry.call, this.retained(entry.call));
    if (entries.some(({ type }) => type.startsWith("mount")))
      for (const [name, effect] of this.mountEffects) copy.mountEffects.set(name, effect);
    return copy;
  }

  /**
   * The first release could start a reversible call again while its first anchor still stood. It
   * then refused its own entry and did not run the tool, so a replay skips that entry too.
   */
  isRepeatedStart(entry: PluginBody): boolean {
    return entry.type === "started" && !this.#isStrict && this.unsettled.has(entry.call);
  }

  protected reduce(raw: Entry): void {
    const entry = raw as Entry<PluginBody>;
    if (this.isRepeatedStart(entry)) return;
    if (entry.type === "snapshot" && entry.upTo !== this.#horizon)
      throw new StreamShortened(this.stream);
    const isWhole = entry.seq > this.#horizon || entry.type === "snapshot";
    this.assert("I1", isWhole, "the snapshot that begins the stream is cut short");
    switch (entry.type) {
      case "segment":
        this.#horizon = horizonOf(entry);
        break;
      case "snapshot":
        this.#restore(entry);
        break;
      case "started":
        this.assert("I3", !this.retained(entry.call).stage, "the call was started twice");
        this.#retain(entry.call, {
          stage: "started",
          ...retainedFieldsOf(entry),
          ...(entry.reconciles && { reconciles: true }),
        });
        if ("keys" in entry)
          this.unsettled.set(entry.call, { anchored: entry.seq, keys: entry.keys });
        break;
      case "finished":
        this.assert("I3", this.retained(entry.call).stage !== "finished", "it was finished twice");
        this.#retain(entry.call, { stage: "finished", ...retainedFieldsOf(entry) });
        this.unsettled.delete(entry.call);
        break;
      case "sent": {
        const { call, route, incarnation, session, owner, at } = entry;
        this.#retain(call, { sent: { route, incarnation }, session, owner, at });
        break;
      }
      case "forgotten":
        this.#forget(entry);
        break;
      case "released":
        this.#release(entry.caller, entry.upTo);
        break;
      case "undoing": {
        const { call, anchored, keys = [], by } = entry;
        if (anchored) this.unsettled.set(call, { anchored, keys, by });
        break;
      }
      case "undone":
        if (!entry.by && this.retained(entry.call).stage)
          this.#retain(entry.call, { stage: undefined });
        this.unsettled.delete(entry.call);
        break;
      case "undo.failed":
        this.unsettled.delete(entry.call);
        break;
      case "outline":
        this.outline = entry.outline;
        break;
      case "migrated":
        this.version = entry.version;
        break;
      case "mount.anchor":
        this.assert("I3", !this.mountEffects.has(entry.effect), "the effect is already in place");
        this.mountEffects.set(entry.effect, { anchored: entry.seq, stage: "anchored" });
        break;
      case "mount.applied":
        this.#advance(entry.effect, "applied");
        break;
      case "mount.reversed":
        this.assert("I3", this.mountEffects.delete(entry.effect), "the effect is not in place");
        break;
      case "mounted":
        for (const name of this.mountEffects.keys()) this.#advance(name, "kept");
        break;
    }
    if (!changingTypes.has(entry.type)) return;
    for (const { scope, patch } of changesOf(entry))
      this.#states.change(scope, patch, entry.seq, this.watchPatches?.(scope));
  }

  /** A subclass may return a function to be called with each patch of the entry being applied. */
  protected watchPatches?(scope: string): PatchWatcher | undefined;

  #restore(saved: Partial<Bookkeeping>): void {
    this.version = saved.version ?? this.version;
    this.outline = saved.outline ?? this.outline;
    this.removalsRead = saved.removalsRead ?? this.removalsRead;
    for (const [call, unsettled] of saved.unsettled ?? []) this.unsettled.set(call, unsettled);
    for (const [name, effect] of saved.mountEffects ?? []) this.mountEffects.set(name, effect);
    for (const [caller, upTo] of saved.watermarks ?? []) this.#watermarks.set(caller, upTo);
    for (const [call, retained] of saved.held ?? []) this.#retain(call, retained);
  }

  #advance(name: string, stage: MountEffectState["stage"]): void {
    const effect = this.mountEffects.get(name);
    this.assert("I1", effect, "the effect has no anchor");
    this.mountEffects.set(name, { ...effect, stage });
  }

  #retain(call: string, changes: RetainedCall): void {
    const { caller } = originOf(call);
    const calls = this.#retained.get(caller) ?? new Map<string, RetainedCall>();
    this.#retained.set(caller, calls.set(call, { ...calls.get(call), ...changes }));
  }

  #forget({ upTo, sessions, callers }: Extract<PluginBody, { type: "forgotten" }>): void {
    this.removalsRead = upTo;
    for (const session of sessions) this.#states.delete(session);
    for (const caller of callers) {
      this.#retained.delete(caller);
      this.#watermarks.delete(caller);
    }
  }

  #release(caller: string, upTo: number): void {
    for (const call of this.retainedUpTo(caller, upTo)) this.#retained.get(caller)?.delete(call);
    if (this.#retained.get(caller)?.size === 0) this.#retained.delete(caller);
    this.#watermarks.set(caller, Math.max(upTo, this.#watermarks.get(caller) ?? 0));
  }
}

function retainedFieldsOf(entry: Entry<Started | Finished>): RetainedCall {
  const { argsDigest, session, owner, at } = entry;
  return { argsDigest, session, owner, at };
}
