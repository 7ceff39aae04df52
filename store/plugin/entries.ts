// The entries of a plugin's stream. These types are the stored format, so no key may be renamed.
import type { Json } from "../../protocol/json.ts";
import type { Effect } from "../../protocol/messages.ts";
import type { Destination } from "../../protocol/routing/catalog.ts";
import type { Outline } from "../chart/outline.ts";
import type { Patch } from "../chart/patch.ts";
import type { Identity } from "../stream/transcript.ts";

/** `argsDigest` is kept for nested calls, whose arguments a rerun might change. */
export type CallInfo = {
  call: string;
  tool: string;
  effect: Effect;
  session?: string;
  argsDigest?: string;
};

/** What was at each key that existed, as the tool's `fingerprint` returned it. */
export type Fingerprints = [key: string, print: string][];

/** An inverse as data: what the plugin's `undo` is given, and the version that wrote it. */
export type Anchor = { anchor: Json; version: number };

/** Committed before an `outward` call runs. A `reversible` call commits `Anchored` instead. */
export type Started = { type: "started" } & CallInfo;
export type Anchored = Started & Anchor & { keys: string[]; before?: Fingerprints };

/** `scope` is a session, or "" for the plugin. */
export type StateChange = { scope: string; patch: Patch[] };

/** A call's end. Its outcome is attached under its id. With no `scope`, `patch` is to the shared state. */
export type Finished = CallInfo &
  Partial<StateChange> & {
    type: "finished";
    failed?: true;
    after?: Fingerprints;
    /** What the tool's `compensate` will need, long after the outcome has been released. */
    receipt?: { args: Json; result: Json; version: number };
  };

export type PluginBody =
  | Identity
  | Started
  | Anchored
  | Finished
  /** The provider that a tool's nested call is about to be sent to. */
  | ({ type: "sent"; call: string; tool: string; session?: string } & Destination)
  /** The caller has recorded its results up to position `upTo`, so their outcomes are dropped. */
  | { type: "released"; caller: string; upTo: number }
  /** The removals have been read up to position `upTo`, and these sessions and callers are dropped. */
  | { type: "forgotten"; upTo: number; sessions: string[]; callers: string[] }
  /** `by` is the id of the session's undo. `anchored` is the anchor's position, unless this compensates. */
  | { type: "undoing"; call: string; by: string; anchored?: number; keys?: string[] }
  /** With no `by`, an unfinished call was rolled back, and counts as never started. */
  | ({ type: "undone"; call: string; by?: string } & Partial<StateChange>)
  | { type: "undo.failed"; call: string; by: string; reason: string }
  /** A transition of the plugin's machine that no call caused. */
  | ({ type: "step" } & StateChange)
  /** The outline of the plugin's machine from here on. It is empty if the plugin has none. */
  | { type: "outline"; outline: Outline }
  | { type: "migrated"; version: number; changes: StateChange[] }
  | ({ type: "mount.anchor"; effect: string } & Anchor)
  | { type: "mount.applied"; effect: string }
  /** `abandoned` is set if the effect could not be reversed and was left in place, and says why. */
  | { type: "mount.reversed"; effect: string; abandoned?: string }
  /** Every mount effect so far belongs to a mount that was completed. */
  | { type: "mounted" };
