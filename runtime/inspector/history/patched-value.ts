import type { Json } from "../../../protocol/json.ts";
import { applyPatches, type Patch } from "../../../store/chart/patch.ts";
import { countUpTo, dropOldest, type Timed } from "./stream-index.ts";

type Change = Timed & { patch: Patch[] };

const maxChanges = 50_000;

/**
 * A value that can be read as of any time. Only patches are kept, since each version may be large.
 */
export class PatchedValue {
  readonly #changes: Change[] = [];
  #base: Json = null;
  #latest: { count: number; value: Json } | undefined;

  add(time: number, patch: Patch[]): void {
    this.#changes.push({ time, patch });
    const old = dropOldest(this.#changes, maxChanges);
    if (old.length === 0) return;
    this.#base = applied(this.#base, old);
    this.#latest = undefined;
  }

  at(time: number): Json {
    const count = countUpTo(this.#changes, time);
    const from =
      this.#latest && this.#latest.count <= count ? this.#latest : { count: 0, value: this.#base };
    this.#latest = { count, value: applied(from.value, this.#changes.slice(from.count, count)) };
    return this.#latest.value;
  }
}

function applied(value: Json, changes: Change[]): Json {
  return applyPatches(
    value,
    changes.flatMap(({ patch }) => patch),
  );
}
