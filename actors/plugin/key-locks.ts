import { LogosError } from "../../protocol/errors.ts";
import { describeKey, overlap } from "../../store/keys.ts";

/** Lets calls whose keys overlap run one at a time, in the order that they arrived. */
export class KeyLocks {
  readonly #tails = new Map<string, Promise<unknown>>();
  readonly #holders = new Set<{ call: string; keys: string[] }>();

  async run<T>(keys: string[], call: string, work: () => Promise<T>): Promise<T> {
    const touches = (key: string): boolean => keys.some((own) => overlap(own, key));
    for (const holder of this.#holders) {
      const held = call.startsWith(`${holder.call}/`) && holder.keys.find(touches);
      if (!held) continue;
      const why = `it would wait for ever for ${describeKey(held)}, which its own caller is changing`;
      throw new LogosError("tool_failed", `A tool cannot call this one of its plugin: ${why}.`);
    }
    const ahead = [...this.#tails].filter(([key]) => touches(key)).map(([, tail]) => tail);
    const holder = { call, keys };
    const turn = Promise.all(ahead).then(() => {
      this.#holders.add(holder);
      return work();
    });
    const tail = turn.catch(() => {}).then(() => void this.#holders.delete(holder));
    for (const key of keys) this.#tails.set(key, tail);
    await tail;
    for (const key of keys) if (this.#tails.get(key) === tail) this.#tails.delete(key);
    return turn;
  }
}
