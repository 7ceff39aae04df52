// Keeps the inverse of each reversible call and mount effect that a simulation has not undone. They may
// have changed something outside the scratch folder, and no home is kept from which to undo them later.
import { copyJson, type Json } from "../../../protocol/json.ts";
import type { SimProcess } from "../machine/process.ts";

type Method = (...args: unknown[]) => unknown;
type Reversible = { anchor?: Method; run?: Method; undo?: Method };

/** `key` tells which `undo` makes this one needless. `env` is that of the process that had the effect. */
export type Leftover = { key: string; env: SimProcess["env"]; undo(): unknown };

export class Leftovers {
  readonly #list: Leftover[] = [];
  readonly #env: () => SimProcess["env"];

  constructor(env: () => SimProcess["env"]) {
    this.#env = env;
  }

  /** Returns the leftovers, newest first, and forgets them. */
  take(): Leftover[] {
    return this.#list.splice(0).reverse();
  }

  /** Returns a tool or a mount effect whose effects are noted here until they are undone. */
  watch(name: string, given: object): object {
    const { anchor, undo } = given as Reversible;
    if (typeof undo !== "function") return given;
    const keyOf = (saved: unknown): string => `${name} ${JSON.stringify(saved ?? null)}`;
    return {
      ...given,
      anchor: async (...args: unknown[]) => {
        const saved = await anchor?.apply(given, args);
        const key = keyOf(saved);
        const copy = copyJson((saved ?? null) as Json);
        this.#list.push({ key, env: this.#env(), undo: () => undo.call(given, copy, args.at(-1)) });
        return saved;
      },
      undo: async (saved: unknown, ctx: unknown) => {
        await undo.call(given, saved, ctx);
        const index = this.#list.findLastIndex(({ key }) => key === keyOf(saved));
        if (index >= 0) this.#list.splice(index, 1);
      },
    };
  }
}
