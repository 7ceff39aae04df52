// The entries of a plugin's stream. These types are the stored format, so no key may be renamed.
import type { Json } from "../../protocol/json.ts";
import type { Effect } from "../../protocol/messages.ts";
import type { Destination } from "../../protocol/routing/catalog.ts";
import type { Outline } from "../chart/outline.ts";
import type { Patch } from "../chart/patch.ts";
import type { Entry, Identity } from "../stream/transcript.ts";
import type { Footprint } from "./footprint.ts";

/** `argsDigest` is kept for nested calls, whose arguments a rerun might change. */
export type CallInfo = {
  call: string;
  tool: string;
  effect: Effect;
  session?: string;
  owner?: string;
  argsDigest?: string;
};

/** What was at each key that existed, as the tool's `fingerprint` returned it. */
export type Fingerprints = [key: string, print: string][];

/** An inverse as data: what the plugin's `undo` is given, and the version that wrote it. */
export type Anchor = { anchor: Json; version: number };

/** Committed before an `outward` call runs. A `reversible` call commits `Anchored` instead. With `reconciles`, the tool that ran had a `reconcile`. */
export type Started = { type: "started"; reconciles?: true } & CallInfo;
export type Anchored = Started & Anchor & { keys: string[]; before?: Fingerprints };

/** `scope` is a session, an owner's scope, or "" for the plugin. */
export type StateChange = { scope: string; patch: Patch[] };

/** A call's end. Its outcome is attached under its id. With no `scope`, `patch` is to the shared state. */
export type Finished = CallInfo &
  Partial<StateChange> &
  Footprint & {
    type: "finished";
    failed?: true;
    /** The result came from the tool's `reconcile`, and not from its run. */
    reconciled?: true;
    after?: Fingerprints;
    /** What the tool's `compensate` will need, long after the outcome has been released. */
    receipt?: { args: Json; result: Json; version: number };
  };

/** A call that is not yet released. An incoming call has a `stage`, and a nested one was `sent`. */
export type RetainedCall = {
  stage?: "started" | "finished";
  reconciles?: true;
  argsDigest?: string;
  sent?: Destination;
  session?: string;
  owner?: string;
  /** When the call's last entry was written. A snapshot from the first release lacks this. */
  at?: number;
};

/** A reversible call that may be partly applied. `anchored` is its anchor's position, `by` an undo's id. */
export type Unsettled = { anchored: number; keys: string[]; by?: string };

/** A mount effect that is in place. The stage `kept` means that its mount was completed. */
export type MountEffectState = { anchored: number; stage: "anchored" | "applied" | "kept" };

/** What a plugin's entries add up to, apart from its states. */
export type Bookkeeping = {
  version: number;
  outline?: Outline;
  /** The retained calls, by id. */
  held: [string, RetainedCall][];
  watermarks: [string, number][];
  unsettled: [string, Unsettled][];
  mountEffects: [string, MountEffectState][];
  removalsRead?: number;
};

/** Calls of one caller that were still in effect when their entries were deleted by shortening. */
export type ExpiredCalls = { session: string; calls: [call: string, tool: string][] };

/**
 * One of the entries that follow a `segment` header. Together they stand for all the entries that
 * were up to position `upTo`, which is the last one's own position and is also in the header.
 */
export type SnapshotPart = Partial<Bookkeeping> & {
  type: "snapshot";
  upTo: number;
  changes?: StateChange[];
  /** Copies of the deleted entries that are still needed, such as the anchors of mount effects. */
  kept?: PluginEntry[];
  expired?: ExpiredCalls[];
};

/**
 * What is left of an erased session's entry. `patch` is its change to a shared state. `wrote` has
 * only so much of its keys as earlier calls of other sessions had. `digest` is a hash of its
 * top-level call's id, so that an imported copy of the session does not make that call again.
 */
export type Erased = Partial<StateChange> & { type: "erased"; wrote?: string[]; digest?: string };

export type PluginEntry = Entry<PluginBody>;

export type PluginBody =
  | Identity
  | SnapshotPart
  | Erased
  | Started
  | Anchored
  | Finished
  /** The provider that a tool's nested call is about to be sent to. */
  | ({ type: "sent"; call: string; tool: string; session?: string; owner?: string } & Destination)
  /** The caller has recorded its results up to position `upTo`, so their outcomes are dropped. */
  | { type: "released"; caller: string; upTo: number }
  /** The removals have been read up to position `upTo`, and these scopes and callers are dropped. */
  | { type: "forgotten"; upTo: number; sessions: string[]; callers: string[] }
  /** `by` is the id of the session's undo. `anchored` is the anchor's position, unless this compensates. */
  | { type: "undoing"; call: string; by: string; anchored?: number; keys?: string[] }
  /**
   * With no `by`, an unfinished call was rolled back, or was `reconciled` and found not to have taken
   * place. It then counts as never started.
   */
  | ({ type: "undone"; call: string; by?: string; reconciled?: true } & Partial<StateChange>)
  | { type: "undo.failed"; call: string; by: string; reason: string }
  /** A change that no call caused: a transition of the plugin's machine, or the start of an erasure. */
  | ({ type: "step" } & StateChange & Footprint)
  /** The outline of the plugin's machine from here on. It is empty if the plugin has none. */
  | { type: "outline"; outline: Outline }
  /** A migration of many states is several of these entries, which are committed together. */
  | { type: "migrated"; version: number; changes: (StateChange & Footprint)[] }
  | ({ type: "mount.anchor"; effect: string } & Anchor)
  | { type: "mount.applied"; effect: string }
  /** `abandoned` is set if the effect could not be reversed and was left in place, and says why. */
  | { type: "mount.reversed"; effect: string; abandoned?: string }
  /** Every mount effect so far belongs to a mount that was completed. */
  | { type: "mounted" };

/** Returns an entry, followed by the copies of older entries that it holds. */
export function withKept(entry: PluginEntry): PluginEntry[] {
  return entry.type === "snapshot" && entry.kept ? [entry, ...entry.kept] : [entry];
}

/** Returns the changes that an entry makes to the plugin's states. */
export function changesOf(entry: PluginBody): StateChange[] {
  if (entry.type === "migrated" || entry.type === "snapshot") return entry.changes ?? [];
  return "patch" in entry && entry.patch ? [{ scope: entry.scope ?? "", patch: entry.patch }] : [];
}

/** Whether this entry shows that its call has had an effect, or may have had one. */
export function showsEffect(entry: PluginBody): boolean {
  // A nested call's provider may have no stream, and `sent` is then the only record of its effect.
  if (entry.type === "sent") return !entry.route.stream;
  if (entry.type !== "finished") return entry.type === "started";
  if (entry.effect === "state") return !!entry.inverse?.length;
  return entry.effect !== "reversible" || !entry.failed;
}

/** Returns the position up to which a stream with this header was shortened, or 0. */
export function horizonOf(header: Identity): number {
  return "upTo" in header ? Number(header.upTo) : 0;
}

/** How far the clocks of two machines are taken to differ at most. */
const maxClockSkewMs = 60_000;

/** Whether a call that its session recorded at `at` may have ended before a `segment` entry's time. */
export function mayBePastHorizon(at: number, horizonAt: number): boolean {
  return at <= horizonAt + maxClockSkewMs;
}
