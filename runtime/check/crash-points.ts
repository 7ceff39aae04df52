// Finds the points at which a tool's run can be interrupted: before each synchronous write to the
// disk or start of a program, and each time that something it awaited completes. `PluginDriver`
// uses `CrashPoints` to count them, and then to kill its own process at a chosen one.
import { createHook } from "node:async_hooks";
import childProcess from "node:child_process";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";

const changesSomething =
  /^(write|append|mkdir|rm|unlink|rename|copy|cp|f?truncate|f?chmod|symlink|link|exec|spawn)\w*Sync$/;

export class CrashPoints {
  #passed: number | undefined;
  #crashAt: number | undefined;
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

  /** Starts counting, with the start as point 0. The process kills itself at point `crashAt`. */
  begin(crashAt: number | undefined): void {
    [this.#passed, this.#crashAt] = [0, crashAt];
    this.#pass();
  }

  /** Returns how many points there were, counting the end as the last. */
  end(): number {
    if (this.#crashAt !== undefined) this.#crashAt = this.#passed;
    this.#pass();
    const count = this.#passed ?? 0;
    this.#passed = undefined;
    return count;
  }

  #pass(): void {
    if (this.#passed !== undefined && this.#passed++ === this.#crashAt)
      process.kill(process.pid, "SIGKILL");
  }
}
