// Finds the points at which a tool's run can be interrupted: before each synchronous write to the
// disk or start of a program, and each time that something it awaited completes. `logos check` kills
// the process at one of them, and a drill pauses it there. No other process loads this file.
import { AsyncLocalStorage, createHook } from "node:async_hooks";
import childProcess from "node:child_process";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";

const changesSomething =
  /^(write|append|mkdir|rm|unlink|rename|copy|cp|f?truncate|f?chmod|symlink|link|exec|spawn)\w*Sync$/;

/** Create this before the user's code is loaded, since that may keep its own references to `fs`. */
export class CrashPoints {
  /** What to call at each point of the run that the present code belongs to. */
  readonly #onPoint = new AsyncLocalStorage<(() => void) | undefined>();
  readonly #awaited = new Map<number, () => void>();
  readonly #hook = createHook({
    init: (id, type) => {
      const onPoint = /^(PROMISE|TickObject|Microtask)$/.test(type)
        ? undefined
        : this.#onPoint.getStore();
      if (onPoint) this.#awaited.set(id, onPoint);
    },
    before: (id) => this.#awaited.get(id)?.(),
    destroy: (id) => void this.#awaited.delete(id),
  });

  constructor() {
    for (const module of [fs, childProcess] as unknown as Record<string, () => unknown>[]) {
      for (const name of Object.keys(module).filter((each) => changesSomething.test(each))) {
        const apply = (real: () => unknown, self: unknown, args: []): unknown => {
          const onPoint = this.#onPoint.getStore();
          if (!onPoint) return real.apply(self, args);
          onPoint();
          // Some of these functions call others, which would count one write as several.
          return this.#onPoint.run(undefined, () => real.apply(self, args));
        };
        module[name] = new Proxy(module[name] as () => unknown, { apply });
      }
    }
    syncBuiltinESMExports();
  }

  /** Runs `work`, and calls `onPoint` with 1, 2, 3 and so on at its points. Other work has none. */
  async during<T>(work: () => Promise<T>, onPoint: (nth: number) => void): Promise<T> {
    let passed = 0;
    let isOver = false;
    const pass = (): void => {
      if (!isOver) this.#onPoint.run(undefined, onPoint, ++passed);
    };
    this.#hook.enable();
    try {
      return await this.#onPoint.run(pass, work);
    } finally {
      isOver = true;
    }
  }
}
