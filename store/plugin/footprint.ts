// Works out what a change to a plugin's state writes, and how to reverse it. The answer is recorded
// with the change, so that an undo needs no replay. Entries of format 1 lack it, and
// `FootprintReplay` supplies it for them.
import { inverseOf, type Patch, type PatchWatcher } from "../chart/patch.ts";
import { keysOfPatches } from "./keys.ts";

/**
 * `inverse` reverses the change, and is kept only for a call that a session could undo. `wrote` has
 * the keys that the change wrote, and is left out if those are the keys of `inverse`.
 */
export type Footprint = { inverse?: Patch[]; wrote?: string[] };

export class FootprintRecorder {
  readonly #scope: string;
  readonly #inverses: Patch[][] | undefined;
  /** These inverses ignore the order of keys, since a key that has only moved was not written. */
  readonly #looseInverses: Patch[][] = [];

  constructor(scope: string, needsInverse: boolean) {
    this.#scope = scope;
    this.#inverses = needsInverse ? [] : undefined;
  }

  /** Must be called with each patch of the change, just before that patch is applied. */
  readonly watch: PatchWatcher = (target, patch) => {
    this.#inverses?.push(inverseOf(target, patch, true));
    this.#looseInverses.push(inverseOf(target, patch, false));
  };

  footprint(): Footprint {
    const wrote = keysOfPatches(this.#scope, this.#looseInverses.toReversed().flat());
    const inverse = this.#inverses?.toReversed().flat();
    if (!inverse) return { wrote };
    const keys = keysOfPatches(this.#scope, inverse);
    const isSame = keys.length === wrote.length && keys.every((key, i) => key === wrote[i]);
    return isSame ? { inverse } : { inverse, wrote };
  }
}
