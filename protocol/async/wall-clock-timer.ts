/**
 * The clock is read again this often, because `setTimeout` ignores a laptop's sleep and changes to
 * the clock.
 */
const recheckMs = 10_000;

/** Fires once at a time on the wall clock, however far off. The timer keeps no process alive. */
export class WallClockTimer {
  readonly #onFire: () => void;
  #timer: NodeJS.Timeout | undefined;

  constructor(onFire: () => void) {
    this.#onFire = onFire;
  }

  /**
   * Sets the time, in milliseconds since 1970, in place of any earlier one. `undefined` clears it.
   */
  set(at: number | undefined): void {
    clearTimeout(this.#timer);
    if (at === undefined) return;
    const check = (): void => (Date.now() < at ? this.set(at) : this.#onFire());
    this.#timer = setTimeout(check, Math.min(Math.max(at - Date.now(), 0), recheckMs)).unref();
  }
}
