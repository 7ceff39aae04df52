import { originOf } from "../protocol/call-id.ts";
import type { Json } from "../protocol/json.ts";
import { Fold } from "./fold.ts";
import { applyPatches, type Patch } from "./patch.ts";
import type { Entry, Identity } from "./transcript.ts";

/** `args` is a digest, kept for nested calls, whose arguments a rerun might change. */
type AboutCall = { call: string; tool: string; args?: string };

export type PluginBody =
  | Identity
  | ({ type: "started" } & AboutCall)
  /** The outcome is the attachment named by `call`. `scope` is a session, or "" for the plugin. */
  | ({ type: "finished"; scope?: string; patch?: Patch[] } & AboutCall)
  /** A nested call is about to be given to this life of a provider with no stream. */
  | { type: "sent"; call: string; incarnation: string }
  | { type: "released"; caller: string; upTo: number };

export type HeldCall = { finished: boolean; args?: string; sentTo?: string };

export type PluginSnapshot = {
  id: string;
  position: number;
  states: [string, Json][];
  held: [string, HeldCall][];
  watermarks: [string, number][];
};

/** A plugin as its stream describes it: its state, and the calls that it must not repeat. */
export class PluginFold extends Fold {
  readonly states = new Map<string, Json>();
  readonly #held = new Map<string, Map<string, HeldCall>>();
  readonly #watermarks = new Map<string, number>();

  constructor(name: string, snapshot?: PluginSnapshot) {
    super({ kind: "plugin", name });
    if (!snapshot) return;
    this.id = snapshot.id;
    this.position = snapshot.position;
    for (const [scope, state] of snapshot.states) {
      this.states.set(scope, applyPatches(null, [{ op: "replace", path: [], value: state }]));
    }
    for (const [call, held] of snapshot.held) this.#hold(call, held);
    for (const [caller, upTo] of snapshot.watermarks) this.#watermarks.set(caller, upTo);
  }

  held(call: string): HeldCall | undefined {
    return this.#held.get(originOf(call).caller)?.get(call);
  }

  /** The calls of `caller` that a release up to `upTo` would let go. */
  heldUpTo(caller: string, upTo: number): string[] {
    return [...(this.#held.get(caller)?.keys() ?? [])].filter((call) => originOf(call).seq <= upTo);
  }

  /** Its caller has recorded a result for it, so this can only be a late duplicate. */
  released(call: string): boolean {
    const { caller, seq } = originOf(call);
    return seq <= (this.#watermarks.get(caller) ?? -1);
  }

  snapshot(): PluginSnapshot {
    return {
      id: this.id,
      position: this.position,
      states: [...this.states],
      held: [...this.#held.values()].flatMap((calls) => [...calls]),
      watermarks: [...this.#watermarks],
    };
  }

  protected step(raw: Entry): void {
    const entry = raw as Entry<PluginBody>;
    switch (entry.type) {
      case "started":
        this.expect("I3", !this.held(entry.call), "the call was started twice");
        this.#hold(entry.call, { finished: false, args: entry.args });
        break;
      case "finished":
        this.expect("I3", !this.held(entry.call)?.finished, "the call was finished twice");
        this.#hold(entry.call, { finished: true, args: entry.args });
        if (entry.patch) {
          const scope = entry.scope ?? "";
          this.states.set(scope, applyPatches(this.states.get(scope) ?? null, entry.patch));
        }
        break;
      case "sent":
        this.#hold(entry.call, { finished: false, sentTo: entry.incarnation });
        break;
      case "released": {
        const { caller, upTo } = entry;
        for (const call of this.heldUpTo(caller, upTo)) this.#held.get(caller)?.delete(call);
        if (this.#held.get(caller)?.size === 0) this.#held.delete(caller);
        this.#watermarks.set(caller, Math.max(upTo, this.#watermarks.get(caller) ?? 0));
        break;
      }
    }
  }

  #hold(call: string, held: HeldCall): void {
    const { caller } = originOf(call);
    this.#held.set(caller, (this.#held.get(caller) ?? new Map()).set(call, held));
  }
}
