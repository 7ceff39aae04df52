import { createHook } from "node:async_hooks";
import childProcess from "node:child_process";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";

const changesSomething =
  /^(write|append|mkdir|rm|unlink|rename|copy|cp|f?truncate|f?chmod|symlink|link|exec|spawn)\w*Sync$/;

/**
 * Finds the points at which a tool's run can be cut short: before each synchronous write to the
 * disk or start of a program, and each time that something it waited for comes back.
 */
export class CrashPoints {
  #passed: number | undefined;
  #fatal: number | undefined;
  readonly #awaited = new Set<number>();

  constructor() {
    for (const module of [fs, childProcess] as unknown as Record<string, () => unknown>[]) {
      for (const name of Object.keys(module).filter((each) => changesSomething.test(each))) {
        const apply = (real: () => unknown, self: unknown, args: []): unknown => {
          this.#pass();
          return real.apply(self, args);
        };
        module[name] = new Proxy(module[name] as () => unknown, { apply });
      }
    }
    syncBuiltinESMExports();
    createHook({
      init: (id, type) =>
        void (/^(PROMISE|TickObject|Microtask)$/.test(type) || this.#awaited.add(id)),
      before: (id) => void (this.#awaited.has(id) && this.#pass()),
      destroy: (id) => void this.#awaited.delete(id),
    }).enable();
  }

  /** The start is point 0. The process kills itself at the `fatal` one. */
  begin(fatal: number | undefined): void {
    [this.#passed, this.#fatal] = [0, fatal];
    this.#pass();
  }

  /** Gives how many points there were, with the end as the last. */
  end(): number {
    if (this.#fatal !== undefined) this.#fatal = this.#passed;
    this.#pass();
    const count = this.#passed ?? 0;
    this.#passed = undefined;
    return count;
  }

  #pass(): void {
    if (this.#passed !== undefined && this.#passed++ === this.#fatal)
      process.kill(process.pid, "SIGKILL");
  }
}
