import { SizedMap } from "../../protocol/async/sized-map.ts";
import { originOf } from "../../protocol/call-id.ts";
import type { Outcome } from "../../protocol/messages.ts";

/** The size is in characters of JSON. */
const limits = { items: 65_536, size: 128 * 1024 * 1024 };

/** The answers that their harnesses have not yet released, so that a kill does not cost one twice. */
export class RetainedAnswers {
  readonly #answers = new SizedMap<string, Outcome>(limits, (id) => this.#forget(id));
  readonly #idsByCaller = new Map<string, Set<string>>();

  get(id: string): Outcome | undefined {
    return this.#answers.get(id);
  }

  add(id: string, outcome: Outcome): void {
    const { caller } = originOf(id);
    this.#idsByCaller.set(caller, (this.#idsByCaller.get(caller) ?? new Set<string>()).add(id));
    this.#answers.set(id, outcome, JSON.stringify(outcome).length);
  }

  release(caller: string, upTo: number): void {
    for (const id of this.#idsByCaller.get(caller) ?? [])
      if (originOf(id).seq <= upTo) this.#forget(id);
  }

  #forget(id: string): void {
    const { caller } = originOf(id);
    const ids = this.#idsByCaller.get(caller);
    this.#answers.take(id);
    if (ids?.delete(id) && ids.size === 0) this.#idsByCaller.delete(caller);
  }
}
