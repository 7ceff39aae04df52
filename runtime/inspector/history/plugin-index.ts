import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import { isHookName } from "../../../protocol/hooks.ts";
import type { Outline } from "../../../store/chart/outline.ts";
import { changesOf, type PluginBody, type StateChange } from "../../../store/plugin/entries.ts";
import type { Entry } from "../../../store/stream/transcript.ts";
import { PatchedValue } from "./patched-value.ts";
import { dropOldest, StreamIndex, type Timed } from "./stream-index.ts";

/** A call as the timeline shows it. */
export type TimedCall = Timed & {
  id: string;
  name: string;
  node?: string;
  /** When the call was sent to that node, if it first had to wait for hooks or for approval. */
  sent?: number;
  end?: number;
  failed?: boolean;
};

const maxCalls = 10_000;
const maxScopes = 1000;

export function reconciledText(happened: boolean): string {
  return `found that an interrupted call had ${happened ? "" : "not "}taken effect`;
}

/** A plugin's machine and state, and its calls, of which some belong to no session. */
export class PluginIndex extends StreamIndex {
  readonly outlines: (Timed & { outline: Outline })[] = [];
  /** The plugin's states by scope, with the one that changed last at the end. */
  readonly states = new BoundedMap<string, PatchedValue>(maxScopes, [], (scope) =>
    this.#evicted.add(scope),
  );
  readonly calls: TimedCall[] = [];
  /** What the tools' `reconcile` has answered, by call. A call that ran again may have been asked about again. */
  readonly reconciled = new BoundedMap<string, (Timed & { happened: boolean })[]>(maxCalls);
  readonly #name: string;
  readonly #open = new Map<string, TimedCall>();
  /** The scopes that were evicted from `states`. Their later patches have nothing to apply to. */
  readonly #evicted = new Set<string>();

  constructor(name: string) {
    super({ kind: "plugin", name });
    this.#name = name;
  }

  protected apply(raw: Entry): void {
    const entry = raw as Entry<PluginBody>;
    const time = this.nextTime(entry.at);
    const note = (text: string): void =>
      void this.events.push({ time, label: `${this.#name} ${text}` });
    if ("outline" in entry && entry.outline) this.outlines.push({ time, outline: entry.outline });
    for (const change of changesOf(entry)) this.#change(time, change);
    if (entry.type === "step") note("took a step");
    if (entry.type === "undone" && !entry.reconciled) note("took a call back");
    // A hook is recorded here only if it changed the state, so the timeline draws sessions' verdicts instead.
    if (entry.type === "finished" && isHookName(entry.tool)) note("changed its state in a hook");
    if ((entry.type === "started" || entry.type === "finished") && !isHookName(entry.tool)) {
      const call = this.#open.get(entry.call) ?? { time, id: entry.call, name: entry.tool };
      if (!this.#open.has(entry.call)) this.calls.push(call);
      this.#open.set(entry.call, call);
      note(`${entry.type} ${entry.tool}`);
      if (entry.type === "finished") Object.assign(call, { end: time, failed: entry.failed });
      if (entry.type === "finished") this.#open.delete(entry.call);
    }
    if ((entry.type === "undone" || entry.type === "finished") && entry.reconciled) {
      const happened = entry.type === "finished";
      const earlier = this.reconciled.get(entry.call) ?? [];
      this.reconciled.set(entry.call, [...earlier, { time, happened }]);
      note(reconciledText(happened));
    }
    for (const old of dropOldest(this.calls, maxCalls)) this.#open.delete(old.id);
    dropOldest(this.events, maxCalls);
  }

  #change(time: number, { scope, patch }: StateChange): void {
    if (this.#evicted.has(scope)) return;
    const state = this.states.get(scope) ?? new PatchedValue();
    state.add(time, patch);
    this.states.set(scope, state);
  }
}
