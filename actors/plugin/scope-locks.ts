import { LogosError } from "../../protocol/errors.ts";

/** Lets `state` calls run one at a time in each scope, in the order that they arrived. */
export class ScopeLocks {
  readonly #scopes = new Map<string, { holder?: string; tail: Promise<unknown> }>();

  async run<T>(scope: string, call: string, work: () => Promise<T>): Promise<T> {
    const lock = this.#scopes.get(scope) ?? { tail: Promise.resolve() };
    if (lock.holder && call.startsWith(`${lock.holder}/`)) {
      const why = "it would wait for ever for the state that its own caller is changing";
      throw new LogosError(
        "tool_failed",
        `A state tool cannot call another of its plugin: ${why}.`,
      );
    }
    const turn = lock.tail.then(() => {
      lock.holder = call;
      return work();
    });
    const tail = turn.catch(() => {});
    lock.tail = tail;
    this.#scopes.set(scope, lock);
    await tail;
    if (lock.tail === tail) this.#scopes.delete(scope);
    return turn;
  }
}
