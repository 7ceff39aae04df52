// What a plugin's entries add up to: its state, the calls that it must not repeat, and the effects
// that it must roll back. `Journal` builds this from a snapshot and a replay, and keeps it current
// as it commits.
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { originOf } from "../../protocol/call-id.ts";
import type { Json } from "../../protocol/json.ts";
import type { Destination } from "../../protocol/routing/catalog.ts";
import type { Outline } from "../chart/outline.ts";
import { type Patch, Patcher, type Target } from "../chart/patch.ts";
import { StreamState } from "../stream/stream-state.ts";
import type { Entry } from "../stream/transcript.ts";
import type { Finished, PluginBody, Started, StateChange } from "./entries.ts";

/** A call that is not yet released. An incoming call has a `stage`, and a nested one was `sent`. */
type RetainedCall = {
  stage?: "started" | "finished";
  argsDigest?: string;
  sent?: Destination;
  session?: string;
  /** When the call's last entry was written. A snapshot from the first release lacks this. */
  at?: number;
};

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

/** A reversible call that may be partly applied. `anchored` is its anchor's position, `by` an undo's id. */
export type Unsettled = { anchored: number; keys: string[]; by?: string };

/** A mount effect that is in place. The stage `kept` means that its mount was completed. */
export type MountEffectState = { anchored: number; stage: "anchored" | "applied" | "kept" };

export type PluginSnapshot = {
  id: string;
  position: number;
  version: number;
  outline?: Outline;
  states: [string, Json][];
  /** The retained calls, by id. */
  held: [string, RetainedCall][];
  watermarks: [string, number][];
  unsettled: [string, Unsettled][];
  mountEffects: [string, MountEffectState][];
  removalsRead?: number;
};

export class PluginState extends StreamState {
  /** The version of the plugin that wrote the state, or last migrated it. */
  version: number;
  outline: Outline | undefined;
  /** The reversible calls that are being run or undone now, or that a crash interrupted, by id. */
  readonly unsettled: Map<string, Unsettled>;
  /** The mount effects that are in place, oldest first. */
  readonly mountEffects: Map<string, MountEffectState>;
  /** The position up to which the plugin has read the stream of removed sessions. */
  removalsRead: number;
  readonly #states = new Map<string, Json>();
  readonly #patcher = new Patcher();
  readonly #retained = new Map<string, Map<string, RetainedCall>>();
  readonly #watermarks: Map<string, number>;
  /** True in a copy that checks entries before they are written, where `isRepeatedStart` excuses none. */
  #isStrict = false;
  /** The state that each checked patch produced, so that its commit need not copy a wide state again. */
  #checkedStates = new WeakMap<Patch[], Json>();

  constructor(name: string, snapshot?: PluginSnapshot) {
    super({ kind: "plugin", name });
    this.id = snapshot?.id ?? "";
    this.position = snapshot?.position ?? 0;
    this.version = snapshot?.version ?? 1;
    this.outline = snapshot?.outline;
    this.unsettled = new Map(snapshot?.unsettled);
    this.mountEffects = new Map(snapshot?.mountEffects);
    this.#watermarks = new BoundedMap(maxWatermarks, snapshot?.watermarks);
    this.removalsRead = snapshot?.removalsRead ?? 0;
    for (const [scope, value] of snapshot?.states ?? []) this.#patch(scope, [["=", [], value]]);
    for (const [call, retained] of snapshot?.held ?? []) this.#retain(call, retained);
  }

  /** The state of each scope that has been changed. The values are frozen. */
  get states(): ReadonlyMap<string, Json> {
    this.#patcher.freeze();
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

  snapshot(): PluginSnapshot {
    return {
      id: this.id,
      position: this.position,
      version: this.version,
      outline: this.outline,
      states: [...this.states],
      held: [...this.#retained.values()].flatMap((calls) => [...calls]),
      watermarks: [...this.#watermarks],
      unsettled: [...this.unsettled],
      mountEffects: [...this.mountEffects],
      removalsRead: this.removalsRead,
    };
  }

  override copyToCheck(entries: Entry[]): PluginState {
    const copy = new PluginState(this.stream.name);
    [copy.id, copy.position, copy.#isStrict] = [this.id, this.position, true];
    copy.#checkedStates = this.#checkedStates;
    for (const entry of entries as Entry<PluginBody>[]) {
      if ("call" in entry) copy.#retain(entry.call, this.retained(entry.call));
      const changes = entry.type === "migrated" ? entry.changes : "patch" in entry ? [entry] : [];
      for (const { scope = "" } of changes) {
        const state = this.states.get(scope);
        if (state !== undefined) copy.#states.set(scope, state);
      }
    }
    if (entries.some(({ type }) => type.startsWith("mount")))
      for (const [name, effect] of this.mountEffects) copy.mountEffects.set(name, effect);
    return copy;
  }

  /**
   * The first release could start a reversible call again while its first anchor still stood. It
   * then refused its own entry and did not run the tool, so a replay skips that entry too.
   */
  protected isRepeatedStart(entry: PluginBody): boolean {
    return entry.type === "started" && !this.#isStrict && this.unsettled.has(entry.call);
  }

  protected reduce(raw: Entry): void {
    const entry = raw as Entry<PluginBody>;
    if (this.isRepeatedStart(entry)) return;
    switch (entry.type) {
      case "started":
        this.assert("I3", !this.retained(entry.call).stage, "the call was started twice");
        this.#retain(entry.call, { stage: "started", ...retainedFieldsOf(entry) });
        if ("keys" in entry)
          this.unsettled.set(entry.call, { anchored: entry.seq, keys: entry.keys });
        break;
      case "finished":
        this.assert("I3", this.retained(entry.call).stage !== "finished", "it was finished twice");
        this.#retain(entry.call, { stage: "finished", ...retainedFieldsOf(entry) });
        this.unsettled.delete(entry.call);
        this.#change(entry);
        break;
      case "sent": {
        const { call, route, incarnation, session, at } = entry;
        this.#retain(call, { sent: { route, incarnation }, session, at });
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
        this.#change(entry);
        break;
      case "undo.failed":
        this.unsettled.delete(entry.call);
        break;
      case "step":
        this.#change(entry);
        break;
      case "outline":
        this.outline = entry.outline;
        break;
      case "migrated":
        this.version = entry.version;
        for (const change of entry.changes) this.#change(change);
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
  }

  /** A subclass may return a function to be called with each patch of the entry being applied. */
  protected watchPatches?(scope: string): ((target: Target, patch: Patch) => void) | undefined;

  #change({ scope = "", patch }: Partial<StateChange>): void {
    if (!patch) return;
    const checked = this.#isStrict ? undefined : this.#checkedStates.get(patch);
    if (checked !== undefined) {
      this.#states.set(scope, checked);
      return;
    }
    // A scope's first change begins with its initial value, which is not the call's doing.
    const initial = this.#states.has(scope) ? 0 : 1;
    if (initial) this.#patch(scope, patch.slice(0, initial));
    this.#patch(scope, patch.slice(initial), this.watchPatches?.(scope));
    if (this.#isStrict) this.#checkedStates.set(patch, this.states.get(scope) ?? null);
  }

  #patch(scope: string, patch: Patch[], watch?: (target: Target, patch: Patch) => void): void {
    this.#states.set(scope, this.#patcher.apply(this.#states.get(scope) ?? null, patch, watch));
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

function retainedFieldsOf({ argsDigest, session, at }: Entry<Started | Finished>): RetainedCall {
  return { argsDigest, session, at };
}
