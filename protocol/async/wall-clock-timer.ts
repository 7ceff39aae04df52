/** A timer does not count a laptop's sleep, or follow a change of the clock. */
const recheckMs = 10_000;

/** Rings once at a time on the wall clock, however far off. It keeps no process alive. */
export class WallClockTimer {
  readonly #ring: () => void;
  #timer: NodeJS.Timeout | undefined;

  constructor(ring: () => void) {
    this.#ring = ring;
  }

  /** Replaces the time that it was set to. */
  set(at: number | undefined): void {
    clearTimeout(this.#timer);
    if (at === undefined) return;
    const check = (): void => (Date.now() < at ? this.set(at) : this.#ring());
    this.#timer = setTimeout(check, Math.min(Math.max(at - Date.now(), 0), recheckMs)).unref();
  }
}
