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

/** What was at each key that exists, as the tool's `fingerprint` put it. */
export type Fingerprints = [key: string, print: string][];

/** An inverse as data: what the plugin's `undo` is given, and the version that wrote it. */
export type Anchor = { anchor: Json; version: number };

export type Started = { type: "started" } & CallInfo;
export type Anchored = Started & Anchor & { keys: string[]; before?: Fingerprints };

/** `scope` is a session, or "" for the plugin. */
export type StateChange = { scope: string; patch: Patch[] };

/** The outcome is the attachment named by `call`. With no `scope`, a patch is the plugin's. */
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
  /** Where a call that a tool makes is about to go. */
  | ({ type: "sent"; call: string; tool: string; session?: string } & Destination)
  | { type: "released"; caller: string; upTo: number }
  /** The removals have been followed up to position `upTo`, and nothing is kept for these any more. */
  | { type: "forgotten"; upTo: number; sessions: string[]; callers: string[] }
  /** `by` is the session's undo. `anchored` is where the anchor is, unless this compensates. */
  | { type: "undoing"; call: string; by: string; anchored?: number; keys?: string[] }
  /** With no `by`, the call had not finished, and is as if it had never started. */
  | ({ type: "undone"; call: string; by?: string } & Partial<StateChange>)
  | { type: "undo.failed"; call: string; by: string; reason: string }
  /** A transition of the plugin's machine that no call caused. */
  | ({ type: "step" } & StateChange)
  /** Of the machine that it has from here on. It is empty if there is none. */
  | { type: "outline"; outline: Outline }
  | { type: "migrated"; version: number; changes: StateChange[] }
  | ({ type: "mount.anchor"; effect: string } & Anchor)
  | { type: "mount.applied"; effect: string }
  /** `abandoned` says why it was given up on, and so left in place. */
  | { type: "mount.reversed"; effect: string; abandoned?: string }
  /** Every mount effect so far belongs to a mount that was completed. */
  | { type: "mounted" };
