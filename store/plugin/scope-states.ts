// The state of each scope of a plugin, as part of `PluginState`. A replay from the start holds them
// all in memory. One that starts from a snapshot knows only a summary of each, and puts a scope's
// patches aside until `Snapshots` loads that scope.

import { LogosError } from "../../protocol/errors.ts";
import { isObject, type Json } from "../../protocol/json.ts";
import { type Patch, Patcher, type PatchWatcher } from "../chart/patch.ts";
import {
  actorsIn,
  nextTimer,
  type PersistedRootChart,
  shapeOfChart,
} from "../chart/persisted-chart.ts";
import { type ChunkedJson, isChunked, maxPlainWidth, plainOf } from "../state/chunked.ts";
import { type Footprint, FootprintRecorder } from "./footprint.ts";
import { chartKey } from "./keys.ts";
import { isOwnerScope } from "./owner-scope.ts";
import { type Packed, PackedMap, pack } from "./packed-map.ts";

/**
 * What a plugin must know of each state when it starts. `shape` says which machine wrote the state,
 * if any. `dueAt` is when that machine must next be run, and is 0 if it has a running actor.
 */
export type ScopeSummary = [shape: string] | [shape: string, dueAt: number];

/** The summaries as a snapshot has them. `packed` gives each scope's place in `shapes`, or -1. */
export type SavedSummaries = {
  packed: Packed;
  shapes: string[];
  due: [scope: string, at: number][];
};

export const emptyShape = "empty";
export const plainShape = "plain";

export function chartIn(stored: Json): PersistedRootChart | null {
  return isObject(stored) && stored[chartKey] ? (stored[chartKey] as PersistedRootChart) : null;
}

export function summaryOf(value: ChunkedJson): ScopeSummary {
  if (isChunked(value) && value.size > 0 && !value.get(chartKey)) return [plainShape];
  const stored = plainOf(value);
  const chart = chartIn(stored);
  if (!chart) return [isObject(stored) && !Object.keys(stored).length ? emptyShape : plainShape];
  const dueAt = actorsIn(chart).some(({ actor }) => actor.call) ? 0 : nextTimer(chart)?.at;
  return dueAt === undefined ? [shapeOfChart(chart)] : [shapeOfChart(chart), dueAt];
}

export class ScopeStates {
  /** The scopes that have changed since they were last saved. */
  readonly unsaved = new Set<string>();
  /** The scopes that have been deleted since the last snapshot, and so may still have saved states. */
  readonly deleted = new Set<string>();
  /** Every scope that has a state. Its summary is null if the state has changed since that was made. */
  readonly #summaries: PackedMap<ScopeSummary | null>;
  readonly #saved: SavedSummaries | undefined;
  /** The states that are in memory, with the one that was used last at the end. */
  readonly #values = new Map<string, ChunkedJson>();
  /** The patches to the states that are not in memory, each with its entry's position. */
  readonly #deferred = new Map<string, [seq: number, patch: Patch[]][]>();
  readonly #patcher = new Patcher<ChunkedJson>(maxPlainWidth);
  /** What each patch gave when it was tried on a copy, so that it is applied only once. */
  #tried = new WeakMap<Patch[], { base: ChunkedJson | undefined; value: ChunkedJson }>();
  #isCopy = false;

  constructor(saved?: SavedSummaries) {
    const due = saved && new Map(saved.due);
    this.#saved = saved;
    this.#summaries = new PackedMap(saved?.packed, (place, scope): ScopeSummary | null => {
      const [shape, dueAt] = [saved?.shapes[Number(place)], due?.get(scope)];
      return shape === undefined ? null : dueAt === undefined ? [shape] : [shape, dueAt];
    });
  }

  get size(): number {
    return this.#summaries.size;
  }

  get loadedCount(): number {
    return this.#values.size;
  }

  has(scope: string): boolean {
    return this.#summaries.has(scope);
  }

  keys(): string[] {
    return this.#summaries.entries().map(([scope]) => scope);
  }

  /** Lists every shape that a state has, and perhaps some that none has any more. */
  shapes(): string[] {
    const changed = [...this.#summaries.changed.keys()].map(
      (scope) => this.summary(scope)?.[0] ?? "",
    );
    return [...new Set([...(this.#saved?.shapes ?? []), ...changed])];
  }

  /** Lists the scopes whose machines are waiting for a timer or an actor. */
  due(): [scope: string, at: number][] {
    const saved = this.#saved?.due.map(([scope]) => scope) ?? [];
    return [...new Set([...saved, ...this.#summaries.changed.keys()])].flatMap((scope) => {
      const [, dueAt] = this.summary(scope) ?? [];
      return dueAt === undefined ? [] : [[scope, dueAt]];
    });
  }

  saveSummaries(scopes: string[]): SavedSummaries {
    const known = new Map(this.#summaries.entries());
    const [shapes, due]: [string[], SavedSummaries["due"]] = [[], []];
    const places = scopes.map((scope): [string, number] => {
      const [shape, dueAt] = known.get(scope) ?? this.summary(scope) ?? [];
      if (shape !== undefined && !shapes.includes(shape)) shapes.push(shape);
      if (dueAt !== undefined) due.push([scope, dueAt]);
      return [scope, shape === undefined ? -1 : shapes.indexOf(shape)];
    });
    return { packed: pack(places), shapes, due };
  }

  /** Lists the scopes that are in memory, from the one that was used longest ago. */
  loaded(): Iterable<string> {
    return this.#values.keys();
  }

  needsLoad(scope: string): boolean {
    return !this.#values.has(scope) && this.has(scope);
  }

  /** Returns `current` as frozen JSON, which takes a pass over each wide part that has changed. */
  get(scope: string): Json | undefined {
    const value = this.current(scope);
    return value === undefined ? undefined : plainOf(value);
  }

  /** Returns a scope's state, which is immutable, or undefined if it has never been changed. */
  current(scope: string): ChunkedJson | undefined {
    if (this.needsLoad(scope)) {
      const whose = isOwnerScope(scope) ? "this owner" : `session "${scope}"`;
      const why = "A tool can use ctx.state only until its call has ended.";
      throw new LogosError("bad_usage", `The state of ${whose} is not in memory. ${why}`);
    }
    this.#patcher.freeze();
    return this.#values.get(scope);
  }

  /** Returns null if the scope must be loaded first, or has no state. */
  summary(scope: string): ScopeSummary | null {
    const known = this.#summaries.get(scope);
    if (known || !this.#values.has(scope)) return known ?? null;
    const summary = summaryOf(this.current(scope) ?? null);
    this.#summaries.set(scope, summary);
    return summary;
  }

  /** Applies the patch of the entry at position `seq`. */
  change(scope: string, patch: Patch[], seq: number, watch?: PatchWatcher): void {
    this.unsaved.add(scope);
    if (this.needsLoad(scope)) {
      this.#defer(scope, patch, seq);
      return;
    }
    const base = this.#values.get(scope);
    const tried = this.#tried.get(patch);
    this.#summaries.set(scope, null);
    if (tried && tried.base === base && !watch) {
      this.#values.set(scope, tried.value);
      return;
    }
    // A scope's first change begins with its initial value, which is not the call's doing.
    const initial = base === undefined ? 1 : 0;
    if (initial) this.#patch(scope, patch.slice(0, initial));
    this.#patch(scope, patch.slice(initial), watch);
    if (this.#isCopy) this.#tried.set(patch, { base, value: this.current(scope) ?? null });
  }

  /** Returns what a patch would make of `base`, which is a version of the scope's state. */
  tryChange(
    scope: string,
    base: ChunkedJson | undefined,
    patch: Patch[],
    needsInverse: boolean,
  ): { value: ChunkedJson | undefined; footprint: Footprint } {
    const recorder = new FootprintRecorder(scope, needsInverse);
    const copy = this.copy([]);
    if (base !== undefined) copy.#values.set(scope, base);
    copy.change(scope, patch, 0, recorder.watch);
    return { value: copy.current(scope), footprint: recorder.footprint() };
  }

  delete(scope: string): void {
    if (this.#summaries.delete(scope)) this.deleted.add(scope);
    for (const each of [this.#values, this.#deferred, this.unsaved]) each.delete(scope);
  }

  /** Puts a state in memory, given its value as of `position`. */
  load(scope: string, value: Json, position: number): void {
    const later = (this.#deferred.get(scope) ?? []).filter(([seq]) => seq > position);
    this.#patch(scope, [["=", [], value], ...later.flatMap(([, patch]) => patch)]);
    this.#deferred.delete(scope);
  }

  markUsed(scope: string): void {
    const value = this.#values.get(scope);
    if (this.#values.delete(scope)) this.#values.set(scope, value ?? null);
  }

  /** Drops a saved state from memory. */
  unload(scope: string): void {
    this.summary(scope);
    this.#values.delete(scope);
  }

  /** Returns a copy of these scopes, on which patches can be tried. */
  copy(scopes: string[]): ScopeStates {
    const copy = new ScopeStates();
    [copy.#tried, copy.#isCopy] = [this.#tried, true];
    for (const scope of scopes) {
      if (this.has(scope)) copy.#summaries.set(scope, null);
      if (this.#values.has(scope)) copy.#values.set(scope, this.current(scope) ?? null);
    }
    return copy;
  }

  #defer(scope: string, patch: Patch[], seq: number): void {
    const deferred = this.#deferred.get(scope) ?? [];
    deferred.push([seq, patch]);
    this.#deferred.set(scope, deferred);
    // A plain state stays plain unless it is replaced whole, loses a field or gains a chart.
    const staysPlain =
      this.#summaries.get(scope)?.[0] === plainShape &&
      patch.every(([op, path]) => path[0] !== chartKey && path.length > (op === "-" ? 1 : 0));
    if (!staysPlain) this.#summaries.set(scope, null);
  }

  #patch(scope: string, patch: Patch[], watch?: PatchWatcher): void {
    this.#values.set(scope, this.#patcher.apply(this.#values.get(scope) ?? null, patch, watch));
  }
}
